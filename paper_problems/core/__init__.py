"""The frame of every problem: its keywords, its solve, its solution and the adaptive loop."""
