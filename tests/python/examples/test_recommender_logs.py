"""The recommender example reads logs as people have them."""

import codecs
import gzip
import importlib
import re
from datetime import datetime, timedelta

import pytest
from programs import ROOT

FOLDER = ROOT / "examples/recommender"
EXPECTED = ([[0, 1, 2], [2, 0, 3, 1]], 4)
# The same two histories, as users, items and days out of order.
LOG = [(2, 8, 13), (1, 7, 9), (2, 7, 2), (1, 5, 1), (2, 6, 20), (1, 6, 3), (2, 5, 10)]


def log(header, line):
    lines = [line.format(u=user, i=item, d=day, t=978_300_000 + day) for user, item, day in LOG]
    return "\n".join([header, *lines]).encode()


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)

    def read(content, **columns):
        (tmp_path / "file").write_bytes(content)
        return importlib.import_module("histories").read_histories(tmp_path / "file", **columns)

    return read


@pytest.mark.parametrize(
    "content",
    [
        b"1 5 6 7\n2 7 5 8 6\n",
        b"# Two users\n#1 5,6,7\n#2 7,5,8,6\n",
        b"sep=,\nPurchases,,\nuser,first,second\n1,5,6,7\n2,7,5,8,6\n",
        b"1,5,6,7,NaN\n2,7,5,8,6.0\n",
        b"1;5,6,7\n2;7,5,8,6\n",
        b"user,items\r\n1,5,6,7,\r\n\r\n2,7,5,8,6\r\n",
        codecs.BOM_UTF8 + b"1\t5\t6\t7\r2\t7\t5\t8\t6",
        'user_id;history\nann;"café b c"\nbob;"c cafe\u0301 d b"\n'.encode("utf-16"),
        b'A1,"x, 1",y,z\nB2,z,"x, 1",w,y\nC3,y\n',
        b"user,item,item.1,item.2,item.3\n1,5,6,7,\n2,7,5,8,6\n",
        b"user,0,1,2,3\n1,5,6,7,\n2,7,5,8,6\n",
        b"user,items,,,\n1,5,6,7,\n2,7,5,8,6\n",
        b'"Doe, A",5,6,7,\n"Doe, B",7,5,8,6\n',
        b"1 5 6 7 0 0\n2 7 5 8 6 0\n",
        b"1 -1 -1 5 6 7\n2 -1 7 5 8 6\n",
        b"1 5 6 7 9 9 9\n2 7 5 8 6 9 9\n",
        b"user_id,sequence_item_ids,sequence_ratings,sequence_timestamps\n"
        b'1,"5,6,7","5,4,5","8,9,10"\n2,"5,7,8,6","1,1,1,1","12,11,13,14"\n',
        b',user,items\n0,1,"[5, 6, 7]"\n1,2,"[7, 5, 8, 6]"\n',
        log("user_id,item_id,rating,timestamp", "{u},{i},4.5,{d}"),
        log("", "{u}\t{i}\t4\t{t}"),
        log("", "{u}::{i}::4::{t}"),
        gzip.compress(log("", "u{u} i{i} {t}"), mtime=0),
        log("user_id:token|item_id:token|timestamp:float", "{u}|{i}.0|{t}"),
        log("Sales;;\n\nDate;movieId;userId", "{d:02}/01/2024 10:00;{i};u{u};\n;;;"),
        log("id,user,review,item,time", '{t},{u},"good,\nvery",Film {i},2024-01-{d:02}T10:00Z'),
        b"1\t5 6\t7\n2\t7 5 8\t6\n",
        b"session_id:token\titem_id_list:token_seq\titem_id:token\n1\ta b\tc\n2\tc a d\tb\n",
        b"1\t5\t6\n1\t5 6\t7\n2\t7 5 8\t6\n2\t7 5\t8\n",
        log("", "{u}\tFilm {i}\t{t}"),
        log("", "{u}\t{i}\tJan {d}, 2024"),
        log('"Sales, 2024\n' + "Notes\n" * 8 + "user,item,time", "u{u},{i},{d}"),
        log("Report 2024\ncustomer,item,time", "u{u},{i},{d}"),
        log("User log of 17 May\nuser item time", "u{u} {i} {d}"),
        log("Ratings", "{u}::{i}::4::{t}"),
        log("user,item,review,time", "{u},{i},so\u2028so,{d}"),
        b"User 1,5,6,7\nUser 2,7,5,8,6\n",
        b"ann 5,6,7\nbob 7,5,8,6\n",
        "1 5 \uff16 7\n2 7 5 8 6\n".encode(),
        b"1,5,NA,6,7,#N/A\n2,7,5,8,6,null\n",
        b'user,item,time,title\n1,5,1,"Intro\n1,6,2\n1,7,3\n2,7,1,Mix 12"\n2,5,2,a\n2,8,3,b\n2,6,4,c\n',
        log("user,tags,item,time", "{u},a;b;c,{i},{d}"),
        log("user;item;time", "{u};{i};45000,{d:02}"),
        log("user\ttitle\titem\ttime", '{u}\t"Intro\t{i}\t{d}'),
        log("user,item,time,review", '{u},{i},{d},"Good, and\n\nlong"'),
    ],
)
def test_histories_in_every_form_read_alike(content, read):
    assert read(content) == EXPECTED


@pytest.mark.parametrize("columns", [("who", "what", "when"), ("3", "1", "2")])
def test_columns_are_chosen_by_name_or_number_and_reported(columns, read, capsys):
    content = log("what,when,who", "i{i},{d},u{u}")
    assert read(content, **dict(zip(["user", "item", "time"], columns, strict=True))) == EXPECTED
    assert re.findall(r"the (\w+) from column (\d)", capsys.readouterr().err) == [
        ("user", "3"),
        ("item", "1"),
        ("time", "2"),
    ]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y-%m-%d %H:%M:%S.%f +0000 UTC",
        "%Y-%m-%d %H:%M IST",
        "%Y/%m/%d %H:%M",
        "%Y%m%d%H%M",
        "%Y年%m月%d日 %H:%M",
        "%d.%m.%Y, %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %H:%M",
        "%m %d, %Y %H:%M",
        "%d-%b-%y %H:%M",
        "%a %d/%m/%Y %H:%M",
        "%A, %d %B %Y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S,%f",
        "%B %d, %Y at %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S PST %Y",
        "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Time)",
        "[%d/%b/%Y:%H:%M:%S +0000]",
    ],
)
def test_times_in_any_clear_spelling_give_one_order(spelling, read):
    # The times cross noon, and the ends of a month and a year.
    start = datetime(2019, 11, 29, 11)
    times = {1: 0, 2: 2, 3: 3, 9: 60, 10: 73, 13: 800, 20: 1700}
    lines = [f'{user},{item},"{start + timedelta(hours=times[day]):{spelling}}"' for user, item, day in LOG]
    assert read("\n".join(["user,item,time", *lines]).encode()) == EXPECTED


@pytest.mark.parametrize(
    "zones", [("+02:00", "+01:00"), (" CEST", " CET"), (" PDT", " PST"), (" GMT+0200 (Summer)", " GMT+0100 (Winter)")]
)
def test_times_keep_their_order_when_the_clocks_go_back(zones, read, capsys):
    lines = [f"1,c,2019-10-27 02:50{zones[1]}", f"1,b,2019-10-27 02:10{zones[1]}", f"1,a,2019-10-27 02:30{zones[0]}"]
    read("\n".join(["user,item,time", *lines]).encode())
    assert "items: a b c" in capsys.readouterr().err


def by_time(*times):
    """The items c, b and a, at those times."""
    return "\n".join(
        ["user,item,time", *(f'1,{item},"{time}"' for item, time in zip("cba", times, strict=True))]
    ).encode()


@pytest.mark.parametrize(
    "times",
    [
        ("Thu 01/06/2023", "Thu 04/05/2023", "Thu 13/04/2023"),
        ("20121101", "20111201", "20101202"),
        ("3rd Sept 2024", "22nd Aug 2024", "1st Aug 2024"),
        ("Jan 2024", "Dec 2023", "May 2023"),
        ("01/2024", "12/2023", "05/2023"),
        ("1 200 000", "1 200", "900"),
        ("1700000000000000003", "1700000000000000002", "1700000000000000001"),
        ("10.5", "9.75", "-1"),
    ],
)
def test_one_format_reads_the_whole_column(times, read, capsys):
    read(by_time(*times))
    assert "items: a b c" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("times", "time_format"),
    [
        (("13032023", "14022023", "15012023"), "%d%m%Y"),
        (("1032023", "2022023", "15012023"), "%d%m%Y"),
        (("01152024", "12142023", "02132023"), "%m%d%Y"),
        (("130323", "140223", "150123"), "%d%m%y"),
        (("130320231000", "140220231000", "150120231000"), "%d%m%Y%H%M"),
        (("01.2024", "12.2023", "11.2023"), "%m.%Y"),
        (("2023.11", "2023.10", "2023.9"), "%Y.%m"),
        (("13.03", "14.02", "15.01"), "%d.%m"),
        (("1,200", "900", "800"), "thousands"),
        (("1.200", "900", "800"), "thousands"),
        (("900", "1,200", "1,100"), "decimal"),
        (("Feb-23", "Jan-23", "Dec-22"), "%b-%y"),
        (("03/03/2024", "01/02/2024", "02/01/2024"), "%d/%m/%Y"),
        (("03/03/2024", "02/01/2024", "01/02/2024"), "%m/%d/%Y"),
        (("11:00", "10:00", "9:00"), "%H:%M"),
        (("1700000000000", "1700000001", "1700000000"), "decimal"),
    ],
)
def test_ambiguous_times_are_refused_until_a_format_settles_them(times, time_format, read, capsys):
    with pytest.raises(ValueError, match="--time-format"):
        read(by_time(*times))
    read(by_time(*times), time_format=time_format)
    assert "items: a b c" in capsys.readouterr().err


@pytest.mark.parametrize("header", ["order_date,time", "Date,Time", "date,hour"])
def test_a_date_and_a_clock_are_one_time(header, read, capsys):
    content = f"user,item,{header}\n1,c,2024-01-02,09:00\n1,b,2024-01-01,11:00\n1,a,2024-01-01,10:00".encode()
    with pytest.raises(ValueError, match="Join two with"):
        read(content)
    read(content, time=header.replace(",", "+"))
    assert "items: a b c" in capsys.readouterr().err


@pytest.mark.parametrize("separator", ["\t", ","])
def test_stray_quotes_lose_no_line(separator, read):
    titles = [{40: '"Intro', 151: 'Mix 12"'}.get(i, f"Song {i}") for i in range(200)]
    lines = [("user", "item", "time"), *((f"u{i // 10}", title, str(i)) for i, title in enumerate(titles))]
    expected = [list(range(first, first + 10)) for first in range(0, 200, 10)]
    assert read("\n".join(map(separator.join, lines)).encode()) == (expected, 200)


def test_plays_of_one_song_on_one_date_are_all_kept(read):
    assert read(b"user,song,date\n" + b"1,a,2024-01-02\n" * 3 + b"1,b,2024-01-01")[0] == [[0, 1, 1, 1]]


@pytest.mark.parametrize(
    ("headings", "columns"),
    [
        ("\ufeffuser,item,time", {}),
        ("Sales\nuser,item,time", {}),
        ("who,what,when", {"user": "1", "item": "2", "time": "3"}),
    ],
)
def test_joined_files_may_repeat_their_headings(headings, columns, read):
    *above, last = log(headings, "{u},{i},{d}").split(b"\n")
    assert read(b"\n".join([*above, headings.encode(), last]), **columns) == EXPECTED


def test_joined_files_with_other_headers_are_refused(read):
    with pytest.raises(ValueError, match="line 9 is another header"):
        read(log("user,item", "{u},{i}") + b"\nItem,User\n5,1", time="none")


@pytest.mark.parametrize(
    "missing", ["", "NaN", "NA", "null", "NULL", "None", "#N/A", "n/a", "\\N", "#VALUE!", "1.23457E+11"]
)
@pytest.mark.parametrize(("line", "role"), [("1,{},4", "item"), ("{},5,4", "user")])
def test_a_missing_id_is_refused_by_its_line(missing, line, role, read):
    with pytest.raises(ValueError, match=f"line 9 has no {role}"):
        read(log("user,item,time", "{u},{i},{d}") + b"\n" + line.format(missing).encode())


@pytest.mark.parametrize(
    ("header", "line"),
    [("user,item,rating", "{u},{i},{d}"), ("user item", "{u} {i}"), ("", "{u},{i}"), ("", "{u},{i},4,{d}")],
)
def test_without_a_time_the_lines_keep_their_order_only_on_request(header, line, read):
    with pytest.raises(ValueError, match="--time none"):
        read(log(header, line))
    assert read(log(header, line), time="none")[0] == [[0, 1, 2, 3], [1, 3, 2]]


def test_an_item_named_zero_is_no_padding(read):
    assert read(b"1 0 1 2\n2 2 0 1\n3 1 2 0\n")[0] == [[0, 1, 2], [2, 0, 1], [1, 2, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no user"),
        (b"1,5,6,7\n,5,6,7,8\n", "items but no user"),
        (b"1 caf\xe9 2 3", "--encoding"),
        (b"1\0 \0", "binary"),
        (gzip.compress(b"1 5 6 7", mtime=0)[:-5], "damaged"),
        (b"1,5,4,99\n1,6,3,98,7\n", "two lines"),
        (b"1 5 0 7 0 0\n2 7 5 8 0 0\n", "both padding and an item"),
        (b'1,"3,4,5","5,4,5","11,12,13"\n', "--item"),
        (b'user,items,time\n1,"3,4,5",1\n1,"4,5,6",2\n', "lists"),
        (b'user,items,times\n1,"3,4,5","1,2"\n', "line 2 lacks a time"),
        (log("who,what,when", "{u},{i},{d}"), "--user"),
        (log("Report 2024\nwho,what,when", "u{u},{i},{d}"), r"--user.* 1 \(who\)"),
        (log("Report 2024\nmember,item,time", "u{u},{i},{d}"), r"--user.* 1 \(member\)"),
        (b"1\t5 6\t7\n1\t6 7\t8\n", "two lines"),
        (log("user,item,time", "{u},{i},{d}/01/2024") + b"\n1,5,01/14/2024", "line 9 has the time '01/14/2024'"),
        (log("user,item,time", "{u},{i},2024-01-{d:02}") + b"\n1,5,2024-13-01", "line 9 has the time"),
        (log("user,item,time", "{u},{i},2024-01-{d:02} 10:00 UTC") + b"\n1,5,2024-01-01 10:00 IST", "line 9"),
        (b"user,item,date\n1,5,13/01/24\n1,6,14/01/23\n1,7,15/01/22\n", "--time-format"),
        (log("user,session,item", "{u},{u},{i}"), "--user"),
        (log("", "{u},{i},{t},{t}"), "--time"),
        (log("", "{t},{u},{i},4"), "--time"),
        (b'ann,5,"Intro,7\nbob,7,5,8,6\neve,Mix 12",1,2,3,4\n', "line 3 closes a quote"),
        (b"user,i1,i2,i3\n1,5,6,7\nUser,I1,I2,I3\n", "line 3 is another header"),
        (log("user,item,bought,time", "{u},{i},2024-01-{d:02},930"), "Join two with"),
        (by_time("1700000002", "1700000001000", "1700000000"), "line 3 seems to change the unit"),
        (by_time("20240102", "1700000001", "20230101"), "line 3 seems to change the unit"),
        (log("user,item,time", "{u},{i},{d}") + b"\n1,5,soon", "line 9 has the time 'soon'"),
        (log("user,item,time", "{u},{i},{d}") + b"\n1,a,4,5", "line 9 has more than 3"),
    ],
)
def test_unreadable_histories_name_the_cause(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)
