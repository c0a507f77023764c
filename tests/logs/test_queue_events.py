"""The rarer lines that Asterisk's app_queue.c writes."""

import numpy as np
import pytest

import tfhazards_sm as tfh

ENTER, NONE = "0|A|q|NONE|ENTERQUEUE||555|1", np.nan
ANSWERED = [ENTER, "7|A|q|Al|CONNECT|7|x|2"]


def stays(tmp_path, lines):
    timed = (f"{1_700_000_000 + int(line.split('|')[0])}|{line.partition('|')[2]}\n" for line in lines)
    (file := tmp_path / "queue_log").write_text("".join(timed))
    return tfh.read_calls(file)[["outcome", "wait", "service_time"]].to_numpy().tolist()


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ([*ANSWERED, "307|A|q|Al|ATTENDEDTRANSFER|LINK|L/1;1|L/2;1|7|300|1"], [["CONNECT", 7, 300]]),
        ([*ANSWERED, "307|A|q|Al|ATTENDEDTRANSFER|BRIDGE|abc|7|300|1"], [["CONNECT", 7, 300]]),
        ([ENTER, "30|A|q|NONE|WITHDRAW|1|1|30|callback"], [["WITHDRAW", 30, NONE]]),
        ([ENTER, "9|A|q|Al|SYSCOMPAT|", "9|A|q|NONE|ABANDON|1|1|9"], [["SYSCOMPAT", 9, NONE]]),
        ([ENTER, "9|A|q|Al|ABANDON|1|1|9", "9|A|q|NONE|ABANDON|1|1|9"], [["ABANDON", 9, NONE]]),
        ([ENTER, "4|A|q|Al|AGENTDUMP|", "9|A|q|NONE|ABANDON|1|1|9"], [["ABANDON", 9, NONE]]),
        (
            [ENTER, "5|A|q|NONE|EXITEMPTY|1|1|5", ANSWERED[1], "17|A|q|Al|COMPLETEAGENT|7|10|1"],
            [["CONNECT", 7, 10]],
        ),
        ([ENTER, "7|A|Q|Al|CONNECT|7|x|2", "17|A|Q|Al|COMPLETECALLER|7|10|1"], [["CONNECT", 7, 10]]),
        (
            [
                *ANSWERED,
                "100|B|r|NONE|ENTERQUEUE||Al|1",
                "102|B|q|Al|ATTENDEDTRANSFER|APP|Queue|7|95|1",
                "108|A|r|Bo|CONNECT|8|y|2",
                "158|A|r|Bo|COMPLETEAGENT|8|50|1",
            ],
            [["CONNECT", 7, 95], ["CONNECT", 8, 50]],
        ),
        (
            [
                *ANSWERED,
                "50|A|q|NONE|ENTERQUEUE||555|1",
                "50|A|q|Al|BLINDTRANSFER|9|in|7|43|1",
                "60|A|q|NONE|ABANDON|1|1|10",
            ],
            [["CONNECT", 7, 43], ["ABANDON", 10, NONE]],
        ),
    ],
)
def test_lines_and_their_stays(tmp_path, lines, expected):
    np.testing.assert_equal(stays(tmp_path, lines), expected)


def test_nobody_waits_through_a_restart(tmp_path):
    lines = [
        ENTER,
        "30|NONE|NONE|NONE|QUEUESTART|",
        "90|B|q|NONE|ENTERQUEUE||555|1",
        "99|B|q|NONE|ABANDON|1|1|9",
    ]
    with pytest.warns(
        tfh.TFHazardsWarning, match="whose ending is not in the log, and which are left out: 1"
    ):
        np.testing.assert_equal(stays(tmp_path, lines), [["ABANDON", 9, NONE]])
