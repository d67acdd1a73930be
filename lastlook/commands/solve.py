import click

command = click.Command("solve")
