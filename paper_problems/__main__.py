from paper_problems.cli import main

main()
