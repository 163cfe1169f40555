from torchdenoise.cli import main

main(prog_name="torchdenoise")
