"""The page's HTML, styles and scripts."""

from importlib.resources import files

from streamspec._errors import require_extra

SCRIPTS = (
    "plotly.js",
    "words.js",
    "elements.js",
    "address.js",
    "charts.js",
    "groups.js",
    "matrix.js",
    "page.js",
)


def require_charts() -> None:
    require_extra("plotly", "dashboard", "Drawing the page")


def asset(name: str) -> str:
    if name == "plotly.js":
        return (files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")
    return (files(__package__) / "page" / name).read_text("utf-8")


def page(head: str, scripts: str) -> str:
    before, between, after = asset("index.html").split("<!-- slot -->")
    return f"{before}{head}<style>{asset('page.css')}</style>{between}{scripts}{after}"
