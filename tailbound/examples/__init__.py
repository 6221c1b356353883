"""Starter problems. Each file's first line is its title, and its tables lie beside it."""

from dataclasses import dataclass
from pathlib import Path

from tailbound.errors import invalid, shorten, suggestion

FOLDER = Path(__file__).parent
TABLES = {
    "portfolio": ["returns.csv"],
    "rebalance": ["assets.csv", "prices.csv"],
    "paper": [],
    "three-assets": [],
    "newsvendor": ["demand.csv"],
    "dispatch": ["wind.csv"],
    "transport": ["orders.csv"],
    "storage": ["power.csv"],
    "farmer": [],
    "capacity": [],
    "regression": ["deliveries.csv"],
}


@dataclass(frozen=True)
class Example:
    name: str
    title: str
    text: str
    tables: dict[str, Path]

    def write(self, folder: Path) -> list[Path]:
        """Copy the problem and its tables to `folder`. No file that differs is overwritten."""
        files = {folder / f"{self.name}.yaml": self.text.encode()}
        files |= {folder / name: path.read_bytes() for name, path in self.tables.items()}
        for path, content in files.items():
            if path.exists() and path.read_bytes() != content:
                raise invalid("", f"{path} already exists. Move it, or choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            path.write_bytes(content)
        return list(files)


def example(name: str) -> Example:
    if name not in TABLES:
        hint = suggestion(name, TABLES) or f" The examples are {', '.join(TABLES)}."
        raise invalid("", f"There is no example '{shorten(name)}'.{hint}")
    text = (FOLDER / f"{name}.yaml").read_text(encoding="utf-8")
    title = text.partition("\n")[0].removeprefix("# ")
    return Example(name, title, text, {file: FOLDER / file for file in TABLES[name]})


def catalogue() -> list[Example]:
    return [example(name) for name in TABLES]
