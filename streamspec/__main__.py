from streamspec._cli.main import main

main()
