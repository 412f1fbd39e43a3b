from kamcore.running.cli import main

main()
