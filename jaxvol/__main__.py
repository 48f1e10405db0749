from jaxvol.cli import main

main()
