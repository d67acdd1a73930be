"""`lastlook audit`"""

from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from lastlook_service.books.audit import BookReport


@click.command("audit")
@click.argument("store", envvar="LASTLOOK_STORE")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each book.")
def command(store: str, as_json: bool) -> None:
    """Replay every decision in STORE, a path or a Redis URL, and sum up each client.

    Exits 1 at the first entry that differs or is missing. A server may be running meanwhile.
    """
    import asyncio

    asyncio.run(_audit(store, as_json))


async def _audit(location: str, as_json: bool) -> None:
    import msgspec

    from lastlook.progress import working
    from lastlook_service.books.audit import audit_book
    from lastlook_service.books.stores.location import reading

    async with reading(location) as store:
        books = await store.books()
        if not books:
            click.echo(f"{store.label} has no entries yet.", err=as_json)
        for book in books:
            with working(f"Replaying {book}"):
                report = await audit_book(store, book)
            click.echo(msgspec.json.encode(report) if as_json else _describe(report))


def _describe(report: "BookReport") -> str:
    title = (
        f"{report.book}: {report.sequence:,} {'entry' if report.sequence == 1 else 'entries'} "
        f"replayed with no difference. Inventory {report.inventory}, last hash {report.hash}"
    )
    if not report.clients:
        return title
    reasons = report.clients[0].reject_rate_by_reason
    rows = [("client", "requests", *reasons, "kept", "improved")] + [
        (
            # A name may hold anything, a terminal's escape codes included.
            each.client if each.client.isprintable() else ascii(each.client),
            f"{each.requests:,}",
            *(f"{rate:.2%}" for rate in each.reject_rate_by_reason.values()),
            f"{each.slippage_kept:,.2f}",
            f"{each.improvement_given:,.2f}",
        )
        for each in report.clients
    ]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = (
        "  ".join(("", name.ljust(first), *map(str.rjust, rest, widths))) for name, *rest in rows
    )
    key = "  Shares of requests rejected, by reason; slippage kept and improvement given, in bp·M."
    return "\n".join((title, *lines, key))
