"""Files and tables of changes, as people save them."""

import pandas as pd
import pytest

import p2p
from tests.changing.webs import links_in, pagerank_of
from tests.helpers import SIX_PAGE, assert_refused, distance, write

LINKS = (SIX_PAGE + 1).tolist()
CHANGES = [(1, "add", 5, 1), (3, "remove", 5, 6), (3, "add", 7, 5)]


def assert_read_as(changes, source, **settings):
    result = p2p.pagerank("six-page", changes=source, **settings)
    links = links_in(1e9, LINKS, changes)
    assert distance(result.values, pagerank_of(links, result.names.astype(int).tolist())) < 1e-8
    assert result.graph["change_round"].tolist() == sorted({change[0] for change in changes})
    return result


@pytest.mark.parametrize(
    ("text", "step"),
    [
        ("round,change,source,target\n1,add,5,1\n3,remove,5,6\n3,add,7,5\n", None),
        ("1 add 5 1\n3 remove 5 6\n3 add 7 5\n", None),
        ("Changes of May\n\nTo;From;Op;Step\r\n6;5;DEL;3\r\n5;7;+;3\r\n1;5;Added;0\r\n", None),
        ("time\taction\tSource URL\tTarget URL\n0\tadd\t5\t1\n25\t-\t5\t6\n29.5\tadd\t7.0\t5\n", 10),
        ("date,change,src,dst\n2024-02-28,add,5,1\n2024-03-01,remove,5,6\n2024-03-01 23:00,add,7,5\n", "1d"),
        ("date,change,src,dst\n02/28/2024,add,5,1\n3/1/2024,remove,5,6\n3/1/2024 23:00,add,7,5\n", "1d"),
        ("date;change;src;dst\n01.03.2024;add;5;1\n03.03.2024;remove;5;6\n03.03.2024;add;7;5\n", "1d"),
        ("date;change;src;dst\n28 Feb 2024;add;5;1\nMarch 1, 2024;remove;5;6\n1-mar-2024;add;7;5\n", "1d"),
        ("timestamp,event,a,b\n1700000000,add,5,1\n1700007200,remove,5,6\n1700007201,add,7,5\n", 3600),
        ("day,change,source,target,note\n0,add,5,1,new\n4,remove,5,6,dead link\n5,add,7,5,\n", "48h"),
    ],
    ids=range(10),
)
def test_any_separator_heading_or_form_of_time(text, step, tmp_path):
    assert_read_as(CHANGES, write(tmp_path / "changes.txt", text), change_step=step)


def test_tables_in_memory():
    frame = pd.DataFrame(CHANGES, columns=["round", "change", "source", "target"])
    for table in (CHANGES, frame, frame.to_dict("list"), frame.to_dict("records")):
        assert_read_as(CHANGES, table)
    dated = frame.rename(columns={"round": "time"}).assign(time=pd.to_datetime(frame["round"], unit="D"))
    assert_read_as(CHANGES, dated, change_step="1d")


def test_weights_add_up_or_are_set():
    changes = [(1, "add", 1, 2, 2.0), (2, "reweight", 3, 6, 0.25), (2, "add", 5, 1), (4, "reweight", 5, 1, 7.0)]
    assert "weights add up" in assert_read_as(changes, changes).summary["notes"][0]
    assert_read_as([(1, "reweight", 1, 2, 2.0)], changes[:1], duplicates="merge")


def test_the_weights_of_a_graph_and_of_its_changes_have_one_scale():
    edges, changes = (
        [(0, 1, 1000.0), (1, 0, 0.001), (1, 2, 0.002), (2, 0, 1.0)],
        [(1, "add", 0, 2, 500.0), (1, "add", 1, 0, 0.001)],
    )
    links = links_in(1, [edge[:2] for edge in edges], changes, [edge[2] for edge in edges])
    assert distance(p2p.pagerank(edges, changes=changes, simulate=2).values, pagerank_of(links, range(3))) < 1e-8


@pytest.mark.parametrize(
    "setting", [{"undirected": True}, {"transpose": True}, {"self_loops": "drop"}, {"unweighted": True}], ids=str
)
def test_changes_are_taken_as_the_links_of_a_graph_are(setting):
    edges = [(0, 1, 1.0), (1, 2, 3.0), (2, 2, 2.0), (2, 3, 1.0), (1, 3, 1.0)]
    grown = p2p.pagerank(edges[:1], changes=[("add", *edge) for edge in edges[1:]], simulate=2, **setting)
    assert distance(grown.values, p2p.pagerank(edges, **setting).values) < 2e-8


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("1,add,5,1\n2,remove,1,5", ["line 3", "no link from '1' to '5' to remove"]),
        ("1,remove,5,6\n2,remove,5,6", ["line 3", "no link"]),
        ("9,add,5,1\n2,remove,5,1", ["line 3", "no link"]),
        ("1,add,5,1\n2,swap,1,5", ["line 3", "'swap' is not add"]),
        ("1,reweight,5,6", ["line 2", "weight is missing"]),
        ("1,add,5,1,-2", ["line 2", "not negative"]),
        ("1,add,5,1,1e200", ["line 2", "times larger"]),
        ("1,add,5,", ["line 2", "page is missing"]),
        ("1.5,add,5,1", ["line 2", "--change-step"]),
        ("1,add,5,1\n999999999,add,5,2", ["line 3", "the limit"]),
        ("2024-01-01,add,5,1\n2024-01-02,add,5,2", ["--change-step"]),
        ("01/02/2024,add,5,1", ["line 2", "no sure date"]),
    ],
    ids=str,
)
def test_a_wrong_row_is_named_before_the_run_starts(rows, words, command, tmp_path):
    path = write(tmp_path / "changes.csv", f"time,change,source,target,weight\n{rows}\n")
    assert_refused(command("run", "--graph", "six-page", "--changes", path, "--out", "run.h5"), *words)
    assert [each.name for each in tmp_path.iterdir()] == ["changes.csv"]
