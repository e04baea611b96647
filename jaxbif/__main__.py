from jaxbif.cli import main

main()
