from paper_problems.cli import paper_main

paper_main("liu2009")
