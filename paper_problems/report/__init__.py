"""The reproduction: studies, verdicts, the scoreboard and the report."""
