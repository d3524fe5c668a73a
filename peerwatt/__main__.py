from peerwatt.node.cli import main

main()
