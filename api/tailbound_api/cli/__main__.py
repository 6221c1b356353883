from tailbound_api.cli import main

main()
