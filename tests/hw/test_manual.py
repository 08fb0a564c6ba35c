from pathlib import Path

from hw import manual


def test_the_register_page_is_current():
    page = Path(__file__).parents[2] / "docs" / "registers.md"
    assert page.read_text() == manual.page(), "run: python -m hw.manual > docs/registers.md"
