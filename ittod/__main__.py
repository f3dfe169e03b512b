from ittod.cli import main

main()
