import click

command = click.Command("paper")
