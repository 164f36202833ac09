from jtpmbm._cli.main import main

main()
