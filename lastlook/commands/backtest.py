import click

command = click.Command("backtest")
