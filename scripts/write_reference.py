"""Rewrites the tables at the end of docs/reference/config.md from the config's schema."""

from pathlib import Path

from anisotile.config.reference import markdown

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference" / "config.md"
MARK = "<!-- The rest is written by scripts/write_reference.py. -->\n\n"

if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + markdown(), encoding="utf-8")
