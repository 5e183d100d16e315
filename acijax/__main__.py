from ._cli.program import main

main()
