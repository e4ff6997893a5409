from akmboot.cli import main

main(prog_name="akmboot")
