"""The names that headers, schemas and JSON keys usually give to each role."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

ROLES = ("src", "dst", "weight", "time")
"""Columns without names have these roles, in this order."""

# Of two columns that could have a role, the one whose name comes first here gets it.
_NAMES = {
    "src": "src source from fromnode sourcenode srcnode node1 id1 origin row u i",
    "dst": "dst target to tonode targetnode dstnode node2 id2 destination dest col column j v",
    "weight": "weight weights delta value val rating count w v",
    "time": "time timestamp datetime date unixtime unixts ts t",
}


# These give a role only where the names above do not show the two ends either.
RARER_NAMES = {
    "weight": "combinedscore amount score strength similarity frequency freq",
    "time": "blocktimestamp eventtime starttime stime startedat createdat firstseen flowstart year",
}
_TYPE_SUFFIX = re.compile(
    r"(?i):(int|long|short|float|double|string|token|(local)?(date|time)+)$| # .*"
)
_LIKE_A_TIME = re.compile(
    r"time(?!out|zone|nt|s$)|(?<!up|di|li)date(?!d)|^(year|day|epoch|when|ts)$|[a-z]edat$"
)
_MOMENT = re.compile(r"(?i:[_ ]at)$|[a-z]At$")  # As in sent_at and paidAt.
_LIKE_A_WEIGHT = re.compile(
    r"weight|amount|score|rating|bytes|packets|pkts|volume|quantity|^(qty|cost|total|freq\w*)$"
    r"|(?<!ac)count$|value$"
)
_LIKE_A_LABEL = re.compile(r"(label|type|kind|class|category|port|proto|protocol|predicate)$")
_LIKE_A_COUNTER = re.compile(r"|idx|index|no|nr|unnamed0|(row|edge|record)(num|number)?")

_DIRECTIONS = (
    "source/target source/destination source/dest src/dst src/dest src/tgt from/to orig/resp "
    "orig/dest origin/destination origin/dest sender/receiver sender/recipient caller/callee "
    "payer/payee follower/followee follower/followed exporter/importer client/server "
    "subject/object head/tail parent/child citing/cited start/end saddr/daddr sip/dip "
)
_DIRECTED_WORDS = [pair.split("/") for pair in _DIRECTIONS.split()]
_ADDRESS = re.compile(r"(ip(v4)?)?(addr|address|host|node|account)?")
_NO_NODE = re.compile(
    r"(?<!air|sea)port|byte|pkt|packet|time|date|mask|label|type|score|weight|value|balance|year|goal"
    r"|^(at|ed|ts|ms|as|tos|lat\w*|lo?ng?\w*|x|y|pos|count)$"
)
_ACTORS = "user customer visitor reviewer listener member client buyer shopper reader student"
_ITEMS = (
    "item movie film product book isbn asin song track artist album business game app anime joke "
    "video article page recipe course hotel restaurant venue subreddit sku"
)


@dataclass(frozen=True)
class Export:
    """The header that a well-known tool writes.

    Each name is a pattern, with _ for any mark.
    """

    src: str
    dst: str
    weight: str = ""
    time: str = ""
    skipped: tuple[str, tuple[str, ...], str] | None = None
    """Records that are no edge have one of these values in this field. The text describes them."""


EXPORTS = {
    "Zeek": Export("id_orig_h", "id_resp_h"),
    "Suricata": Export(
        "src_ip", "dest_ip", skipped=("event_type", ("stats",), "Suricata's statistics")
    ),
    "VPC flow logs and Argus": Export(
        "srcaddr",
        "dstaddr",
        time="start|starttime|stime",
        skipped=("srcaddr", ("-", ""), "flow records whose address is missing ('-')"),
    ),
    "Ethereum ETL": Export(
        "from_address",
        "to_address",
        time="block_timestamp",
        skipped=("to_address", ("",), "transactions that create a contract and have no target"),
    ),
    "Neo4j": Export(r".*:start_id(\(.*\))?|_start", r".*:end_id(\(.*\))?|_end"),
    "STRING": Export("protein1|node1", "protein2|node2", weight="combined_score"),
    "TGN": Export("u", "i"),
    "nfdump": Export("sa", "da"),
}


def known_roles(names: Sequence[str]) -> list[str]:
    """Return the role that each name stands for, or "_".

    Case, punctuation, a unit in brackets and a last "id" do not count.
    """
    keys = [name_key(name) for name in names]
    roles = ["_"] * len(names)
    for role, spellings in _NAMES.items():
        if found := [keys.index(key) for key in spellings.split() if key in keys]:
            roles[found[0]], keys[found[0]] = role, ""  # "v" follows "u", or else "i" and "j".
    return roles


def names_with_role(role: str, names: Sequence[str]) -> list[int]:
    """Return the positions of all names that stand for the role, the preferred one first."""
    keys = [name_key(name) for name in names]
    return [keys.index(key) for key in _NAMES[role].split() if key in keys]


def spellings_of(role: str) -> list[str]:
    return [form for name in _NAMES[role].split() for form in (name, name.title(), name.upper())]


def name_key(name: str) -> str:
    """Reduce a name to its letters and digits, without a unit in brackets or a final "id"."""
    without_unit = re.sub(r"(?<=\w) *[(\[][^(\[]*[)\]]$", "", name.lower())
    return re.sub(r"[\W_]", "", without_unit).removesuffix("id")


def unnamed_times(width: int) -> str:
    as_times = "src,dst,time" + ",weight" * (width == 4)
    return (
        f"the third column looks like Unix timestamps; pass --columns {as_times} if it is, "
        f"or --columns {','.join(ROLES[:width])} if these are weights"
    )


def is_an_id(name: str) -> bool:
    """`known_roles` drops a final "id", but neither `tid` is a time nor `valid` a weight."""
    return name.lower().endswith(("id", "id)"))


def is_an_address(name: str) -> bool:
    return bool(re.search(r"^ip|(?<!sh|tr)ip(v4)?$|addr|host", name_key(name)))


def without_type(name: str) -> str:
    """Drop the type from Neo4j's `weight:float`, and a remark from the last name of a header."""
    return _TYPE_SUFFIX.sub("", name)


def find_name(pattern: str, names: Sequence[str]) -> int | None:
    """Return the position of the first name that matches a pattern of an `Export`."""
    plain = (re.sub(r"[-. ]", "_", name.lower()) for name in names)
    found = (at for at, name in enumerate(plain) if name and re.fullmatch(pattern, name))
    return next(found, None)


def find_export(names: Sequence[str]) -> tuple[Export, int, int] | None:
    """Return the tool's header that these names match, with the positions of its two ends."""
    for export in EXPORTS.values():
        src = find_name(export.src, names)
        if src is not None and (dst := find_name(export.dst, names)) is not None:
            return export, src, dst
    return None


def worded_ends(names: Sequence[str]) -> tuple[int, int] | None:
    """Find two names that differ in a word of direction, such as `src_ip` and `dst_ip`.

    Addresses outrank other such pairs. If several pairs remain, the names do not settle it.
    """
    keys = [name_key(name) for name in names]
    places = {key: at for at, key in reversed(list(enumerate(keys)))}
    pairs: dict[tuple[int, int], str] = {}
    for key, at in places.items():
        for one, other in _DIRECTED_WORDS:
            if one in key and (partner := key.replace(one, other, 1)) in places:
                rest = key.replace(one, "", 1)
                if not _NO_NODE.search(rest) and (rest or one != "start"):
                    pairs.setdefault((at, places[partner]), rest)
    best = [pair for pair, rest in pairs.items() if _ADDRESS.fullmatch(rest)] or list(pairs)
    if len(best) > 1:  # Of a station's id and its name, the id is the node.
        best = [pair for pair in best if is_an_id(names[pair[0]])]
    if len(best) == 1:
        return best[0]
    actors, items = (
        [at for at, key in enumerate(keys) if key in kind.split()] for kind in (_ACTORS, _ITEMS)
    )
    if not pairs and len(actors) == len(items) == 1:
        return min(*actors, *items), max(*actors, *items)
    return None


def numbered_ends(names: Sequence[str]) -> tuple[int, int] | None:
    """Find the one pair such as `author1` and `author2`, unless a series of names goes on."""
    keys = [name_key(name) for name in names]
    pairs = [
        (at, keys.index(stem + second))
        for at, key in enumerate(keys)
        for first, second, others in (("1", "2", "03"), ("a", "b", "c"))
        if key.endswith(first) and (stem := key[:-1]) and stem + second in keys
        if not _NO_NODE.search(stem) and not any(stem + other in keys for other in others)
    ]
    return pairs[0] if len(pairs) == 1 else None


def are_two_kinds(src: str, dst: str) -> bool:
    """Say whether the names are those of users and items, or of two id spaces of Neo4j."""
    spaces = [re.search(r"(?i):(?:start|end)_id\((.+)\)$", name) for name in (src, dst)]
    if spaces[0] and spaces[1]:
        return spaces[0][1] != spaces[1][1]
    keys = {name_key(without_type(name)) for name in (src, dst)}
    return bool(keys & set(_ACTORS.split()) and keys & set(_ITEMS.split()))


def resembled_role(name: str) -> str | None:
    """Return the role that a name hints at, or "label" or "counter" for one that is no role."""
    key = name_key(name)
    if name and _LIKE_A_COUNTER.fullmatch(key) and key != "row":
        return "counter"
    if (role := known_roles([name])[0]) != "_":
        return None if is_an_id(name) and len(key) < 4 else role
    if _MOMENT.search(name):
        return "time"
    patterns = ("time", _LIKE_A_TIME), ("weight", _LIKE_A_WEIGHT), ("label", _LIKE_A_LABEL)
    rarer = (role for role, keys in RARER_NAMES.items() if key in keys.split())
    return next(chain(rarer, (role for role, pattern in patterns if pattern.search(key))), None)
