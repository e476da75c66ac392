"""An alert in words: one sentence on what happened, and the nodes behind it."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import View
from streamspec_operators._statistics.change.findings import Check, Finding
from streamspec_operators._statistics.change.surprises import Floats, Surprises
from streamspec_operators._statistics.change.traffic import Records

Names = Callable[[NDArray[np.uint64]], list[str]]
Nodes = tuple[NDArray[np.uint64], Floats]
_MOST_NODES = 50
_LONGEST_NAME = 60
_LEAST_SHARE = 1e-4  # Of the first node's score. Below it, a node is a bystander.
_MEMBER = 0.1  # Of the first node's score, from which a node counts as one of a group.
_HINT = 0.5  # The score from which a check is worth naming nodes for another's alert.
_LINKS = {
    Check.APPEARED: "{have} {count} new or rare",
    Check.VANISHED: "lost {count} usual",
    Check.ROSE: "{have} far more traffic than usual on {count}",
    Check.FELL: "{have} far less traffic than usual on {count}",
}
_DELETIONS = "{have} far larger deletions than usual on {count}"


def explain(findings: Sequence[Finding], names: Names, view: View) -> tuple[str, Nodes | None]:
    """The findings that know their nodes come first, since they say the most."""
    ranked = sorted(findings, key=lambda each: -each.score)
    fired = [each for each in ranked if each.score > 1]
    wide = [each for each in fired if each.surprises and not each.focus]
    for each in fired:
        if each.focus and each.surprises and not any(_outweighs(w, each) for w in wide):
            if sentence := _scattered(each, names):
                return _rewired(wide) if len(wide) > 1 else sentence, _by_sums(each.surprises)
            shares = each.focus.shares
            sentence = _at_nodes(each.check, each.surprises, shares, names)
            return sentence, _first(each.surprises, shares)
    if wide and (surprises := wide[0].surprises):
        return _widely(wide[0]) if len(wide) == 1 else _rewired(wide), _by_sums(surprises)
    # A step in the total also moves the spectrum, and is the plainer of the two to tell.
    overall = _overall(min(fired, key=lambda each: each.check.is_spectral), view)
    for each in ranked:
        if each.focus and each.surprises and each.score > _HINT:
            return overall, _first(each.surprises, each.focus.shares)
    return overall, None


def _outweighs(wide: Finding, focused: Finding) -> bool:
    """Whether the nodes in focus are only the worst of many."""
    assert focused.focus
    assert focused.surprises
    members, sums = _members(focused.focus.shares), focused.surprises.sums
    if wide.surprises is not focused.surprises:
        return bool(sums[members].sum() < sums.sum() / 10)
    return bool(sums[members].sum() / sums.sum() < (1 - wide.usual / wide.now) / 5)


def _scattered(finding: Finding, names: Names) -> str | None:
    """A sentence, if the links that would each alert alone lie mostly away from the focus."""
    assert finding.focus
    assert finding.surprises
    assert finding.limit
    surprises, (src, dst) = finding.surprises, finding.surprises.ends
    sizes, ignored = surprises.links["surprise"], finding.focus.ignored
    members = _members(finding.focus.shares)
    near = members[src] | members[dst]
    strong = (sizes > finding.limit.limit) & ~(ignored[src] | ignored[dst])
    if sizes[strong & ~near].sum() <= sizes[near].sum():
        return None
    nodes = np.unique(surprises.ends[:, strong])
    (first,) = map(_quoted, names(surprises.ids[nodes[[surprises.sums[nodes].argmax()]]]))
    what = _predicate(finding.check, surprises.links[strong], "have", "at least ")
    return f"Across the graph, {len(nodes):,} nodes, led by {first}, {what}."


def _members(shares: Floats) -> NDArray[np.bool_]:
    members: NDArray[np.bool_] = shares >= _MEMBER * shares.max()
    return members


def _predicate(check: Check, links: Records, have: str, bound: str = "") -> str:
    """What some nodes did, if these are their surprising links."""
    deleted = check == Check.ROSE and links["surprise"] @ np.sign(links["weight"]) < 0
    words = _DELETIONS if deleted else _LINKS[check]
    return (
        f"{words.format(have=have, count=f'{bound}{len(links):,}')} link{'s' * (len(links) != 1)}"
    )


def _by_sums(surprises: Surprises) -> Nodes:
    return _first(surprises, surprises.sums / surprises.sums.sum())


def _first(surprises: Surprises, shares: Floats) -> Nodes:
    first = np.argsort(-shares, kind="stable")[:_MOST_NODES]
    first = first[shares[first] > _LEAST_SHARE * shares.max()]
    return surprises.ids[first], shares[first]


def _at_nodes(check: Check, surprises: Surprises, shares: Floats, names: Names) -> str:
    first = np.argsort(-shares, kind="stable")[:3]
    src, dst = surprises.ends
    if shares[first[:2]].sum() > 0.9 and check in (Check.ROSE, Check.FELL):
        between = np.flatnonzero(np.isin(src, first[:2]) & np.isin(dst, first[:2]))
        if len(between):
            link = surprises.links[between[surprises.links["surprise"][between].argmax()]]
            ends = map(_quoted, names(np.array([link["src"], link["dst"]])))
            where = ("between {} and {}" if surprises.undirected else "from {} to {}").format(*ends)
            now, usual = (abs(link[name]) * surprises.unit for name in ("weight", "usual"))
            if link["weight"] < 0:
                amounts = f"{_amount(now)}, where it usually moves by {_amount(usual)}"
                return f"The weight {where} fell by {amounts}."
            return f"The traffic {where} {check.name.lower()} to {_against(now, usual)}."
    # The centre of a star has half.
    members = np.arange(len(shares)) == first[0] if shares[first[0]] > 0.35 else _members(shares)
    who = ", ".join(map(_quoted, names(surprises.ids[first[members[first]]])))
    who = (
        f"Node {who}"
        if members.sum() == 1
        else f"A group of {members.sum():,} nodes, led by {who},"
    )
    return f"{who} {_predicate(check, surprises.links[members[src] | members[dst]], 'has')}."


def _widely(finding: Finding) -> str:
    assert finding.surprises
    what = "new or rare links appeared" if finding.check.test == "appeared" else "links vanished"
    return f"About {_excess(finding):,} more {what} than usual, at many nodes."


def _rewired(wide: Sequence[Finding]) -> str:
    appeared, vanished = map(_excess, sorted(wide, key=lambda each: each.check))
    return (
        f"Many nodes have other peers: about {appeared:,} more links appeared than usual, "
        f"and {vanished:,} more vanished."
    )


def _excess(finding: Finding) -> int:
    """The links that the surprise beyond the usual amounts to."""
    assert finding.surprises
    return max(round(finding.surprises.count * (1 - finding.usual / finding.now)), 1)


def _overall(finding: Finding, view: View) -> str:
    if finding.check == Check.SHAPE and view.of_rows:
        return "The spectrum changed its shape, so the rows are spread in another way."
    if finding.check == Check.SHAPE:
        return "The spectrum changed its shape, as it does when communities split or merge."
    moved = "rose" if finding.now > finding.usual else "fell"
    if finding.check == Check.SIZE:
        what = "columns" if view.of_rows else "nodes"
        return f"The number of {what} {moved} from {finding.usual:,.0f} to {finding.now:,.0f}."
    when = " at this time" if finding.check == Check.TOTAL_IN_SEASON else ""
    return f"The total traffic {moved} to {_against(finding.now, finding.usual)}{when}."


def _against(now: float, usual: float) -> str:
    return f"{_amount(now)}, against a usual {_amount(usual)}"


def _amount(weight: float) -> str:
    return f"{weight:,.0f}" if 100 <= weight < 1e12 else f"{weight:.3g}"


def _quoted(name: str) -> str:
    """A name is a user's text, which may be long or hold line breaks and terminal codes."""
    short = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
    return "".join(each if each.isprintable() else "\N{REPLACEMENT CHARACTER}" for each in short)
