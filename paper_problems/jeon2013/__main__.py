from paper_problems.cli import paper_main

paper_main("jeon2013")
