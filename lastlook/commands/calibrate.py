import click

command = click.Command("calibrate")
