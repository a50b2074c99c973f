import pytest

from bridge.model.text import parse_number, parse_word, printable, suggestion


def test_foreign_text_stays_on_one_short_line():
    assert printable("20 °C\r\n\x1b[2J") == "20 °C\\r\\n\\x1b[2J"
    assert printable("abcdef", limit=3) == "abc..."


@pytest.mark.parametrize(
    ("text", "number"),
    [("010", 10), ("0x10", 16), ("-,5", -0.5), ("1,2345", 1.2345), ("500 MS", 0.5), ("5.", 5)],
)
def test_a_number_means_what_it_looks_like(text, number):
    assert parse_number(text, {"ms": 0.001}) == number


def test_errors_do_not_repeat_the_text():
    with pytest.raises(ValueError, match=r"^must be a number$"):
        parse_number("hunter2")
    with pytest.raises(ValueError, match=r"^must be one of last, mean$"):
        parse_word("hunter2", ["last", "mean"])


def test_words_keep_their_own_spelling():
    assert parse_word(" l ", ["gal", "L"]) == "L"
    assert suggestion("FIDDAS", ["fidas", "pss8"]) == "; did you mean fidas?"
