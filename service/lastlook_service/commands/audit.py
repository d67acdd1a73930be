"""`lastlook audit`"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from lastlook.text.tabular import text_table
from lastlook_service.commands.archive import archive_option

if TYPE_CHECKING:
    from lastlook_service.books.treatment import BookReport, Treatment


@click.command("audit")
@click.argument("store", envvar="LASTLOOK_STORE")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each book.")
@archive_option
def command(store: str, as_json: bool, archives: Sequence[Path]) -> None:
    """Replay every decision in STORE, a path or a Redis URL, and sum up tiers and clients.

    Exits 1 at the first entry that differs or is missing. A server may be running meanwhile.
    """
    import asyncio

    asyncio.run(_audit(store, as_json, archives))


async def _audit(location: str, as_json: bool, archives: Sequence[Path]) -> None:
    import msgspec

    from lastlook_service.books.archive_files import WithArchives
    from lastlook_service.books.audit import audit
    from lastlook_service.books.stores.location import reading

    async with reading(location) as store:
        reports = audit(WithArchives(store, archives), with_archived=bool(archives))
        if (report := await anext(reports)).sequence:
            click.echo(f"Controls: {_replayed(report)}. Last hash {report.hash}", err=as_json)
        async for report in reports:
            click.echo(msgspec.json.encode(report) if as_json else _describe(report))
        if not report.sequence:
            click.echo(f"{store.label} has no entries yet.", err=as_json)


def _replayed(report: "BookReport") -> str:
    count = report.sequence - report.archived
    replayed = f"{'1 entry' if count == 1 else f'{count:,} entries'} replayed with no difference"
    archived = f", after {report.archived:,} that need --archive"
    return replayed + archived * bool(report.archived)


def _describe(report: "BookReport") -> str:
    ending = f"Inventory {report.inventory}, last hash {report.hash}"
    title = f"{report.book}: {_replayed(report)}. {ending}"
    if report.outside:
        title += f"\n  The outside arm decided {report.outside:,} requests. No rate counts them."
    if not report.clients:
        return title
    tiers = [(each.tier or "(none)", each) for each in report.tiers]
    clients = [(each.client, each) for each in report.clients]
    lines = [title, _table({"tier": tiers, "client": clients})]
    lines.append(
        "  Shares of requests rejected, by reason, and expected for slippage; "
        "slippage kept and improvement given, in bp·M."
    )
    lines.append(_verdict("The book", report, report.reject_rate_differs))
    differing = [each for each in report.tiers if each.reject_rate_differs]
    lines += (_verdict(f"Tier {each.tier or '(none)'}", each, True) for each in differing)
    if report.reject_rate_differs or differing:
        lines.append(
            "  Unless these days were unusual, the model does not fit this flow: run "
            "`lastlook calibrate --marks fitted` on recent logs, and solve again."
        )
    return "\n".join(lines)


def _table(groups: "Mapping[str, Sequence[tuple[str, Treatment]]]") -> str:
    rows: list[tuple[str, ...]] = []
    for heading, members in groups.items():
        if members:
            reasons = members[0][1].reject_rate_by_reason
            rows.append((heading, "requests", *reasons, "expected", "kept", "improved"))
        rows += (
            (
                # A name may hold anything, a terminal's escape codes included.
                name if name.isprintable() else ascii(name),
                f"{each.requests:,}",
                *(f"{rate:.2%}" for rate in each.reject_rate_by_reason.values()),
                f"{each.expected_reject_rate:.2%}",
                f"{each.slippage_kept:,.2f}",
                f"{each.improvement_given:,.2f}",
            )
            for name, each in members
        )
    return text_table(rows, indent="  ")


def _verdict(who: str, flow: "Treatment", differs: bool) -> str:
    direction = "more" if flow.reject_rate > flow.expected_reject_rate else "fewer"
    ending = f". These clearly differ: {direction} were rejected." if differs else "."
    return (
        f"  {who} rejected {flow.reject_rate:.2%} of requests for slippage, and its tables "
        f"expected {flow.expected_reject_rate:.2%}{ending}"
    )
