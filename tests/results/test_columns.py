from mlsis_dask.results.columns import aligned


def test_words_are_flush_left_and_numbers_flush_right_by_their_width_on_a_screen():
    rows = [("荷重", 1, ""), ("E", 200, "x")]
    assert aligned(rows, words=1) == ["荷重    1", "E     200  x"]


def test_users_text_stays_whole_and_plain_on_any_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "dumb")
    name = "[bold]a[/] :smile: " + "word " * 100 + "\x1b[2J\n"
    assert aligned([(name, 1)], words=1) == [name.replace("\x1b[2J\n", r"\x1b[2J\n") + "  1"]
