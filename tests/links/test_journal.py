import errno
import random
import shutil

import pytest

from safemesh.protocol import journal as journals
from safemesh.protocol.control import Ack, Chunk
from safemesh.protocol.journal import Journal, Mirror, MirrorReader


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(journals, "SEGMENT_BYTES", 200)
    monkeypatch.setattr(journals, "CHUNK_BYTES", 50)


def numbers(reader):
    return [data["n"] for _, data in reader.new_records()]


def hand_in(journal, mirror):
    while (chunk := journal.next_chunk()) is not None:
        journal.acknowledge(mirror.store(chunk))


@pytest.mark.parametrize("seed", range(10))
def test_every_record_arrives_once_and_in_order_whatever_is_lost_or_restarted(tmp_path, seed):
    chance = random.Random(seed)
    own, copy = tmp_path / "journal", tmp_path / "mirror"
    journal, mirror, reader = Journal(own, 0), Mirror(copy), MirrorReader(copy)
    written, read, in_flight = 0, [], []
    for turn in range(1, 400):
        action = chance.choices(["write", "send", "arrive", "kill", "read"], [3, 8, 16, 0.3, 1])[0]
        if action == "write":
            journal.append("event", {"n": written})
            written += 1
        elif action == "send" and (chunk := journal.next_chunk()):
            in_flight += [chunk] * chance.choice([0, 1, 1, 2])
        elif action == "arrive" and in_flight:
            message = in_flight.pop(chance.randrange(len(in_flight)))
            if isinstance(message, Chunk):
                in_flight += [Mirror(copy).store(message)] * chance.choice([0, 1, 1, 2])
            else:
                journal.acknowledge(message)
        elif action == "kill":
            with (own / f"{1000 * turn - 1}.jsonl").open("ab") as stream:
                stream.write(b'["event",{"n":')
            journal = Journal(own, 1000 * turn)
        elif action == "read":
            read += numbers(reader)
    hand_in(journal, mirror)
    assert read + numbers(reader) == list(range(written))
    assert len(list(own.iterdir())) <= 1


def test_a_torn_last_line_costs_that_record_alone(tmp_path):
    Journal(tmp_path / "journal", 5).append("event", {"n": 0})
    with (tmp_path / "journal" / "5.jsonl").open("ab") as stream:
        stream.write(b'\0\0\n["event",{"n":1}')
    Journal(tmp_path / "journal", 3).append("event", {"n": 2})  # and the clock was set back
    Mirror(tmp_path / "mirror").complete(tmp_path / "journal")
    assert numbers(MirrorReader(tmp_path / "mirror")) == [0, 2]


def test_a_mirror_that_lost_its_files_gets_the_open_segment_again(tmp_path):
    journal = Journal(tmp_path / "journal", 1)
    journal.append("event", {"n": 0})
    hand_in(journal, Mirror(tmp_path / "mirror"))
    shutil.rmtree(tmp_path / "mirror")
    journal.append("event", {"n": 1})
    hand_in(journal, Mirror(tmp_path / "mirror"))
    assert numbers(MirrorReader(tmp_path / "mirror")) == [0, 1]


def test_a_chunk_that_would_leave_a_gap_is_not_stored(tmp_path):
    assert Mirror(tmp_path).store(Chunk(1, 10, b"data")) == Ack(1, 0)
    assert not list(tmp_path.iterdir())


def test_a_full_disk_costs_records_and_raises_nothing(tmp_path, monkeypatch):
    journal = Journal(tmp_path / "journal", 1)
    write_at = journals._write_at

    def fill_up(folder, segment, offset, data):
        write_at(folder, segment, offset, data[:-3])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(journals, "_write_at", fill_up)
        journal.append("event", {"n": 0, "more": "than the next"})
    journal.append("event", {"n": 1})
    hand_in(journal, Mirror(tmp_path / "mirror"))
    assert journal.lost == 1 and numbers(MirrorReader(tmp_path / "mirror")) == [1]


def test_mirrors_stay_small_and_a_second_reader_goes_on_from_the_first(tmp_path):
    journal, mirror, heard = Journal(tmp_path / "journal", 1), Mirror(tmp_path / "mirror"), []
    source = None
    for n in range(100):
        journal.append("steps", {"n": n})
        hand_in(journal, mirror)
        journals.Mirrors("run", {"plant": tmp_path / "mirror"}, source).pass_on(
            lambda *record: heard.append(record[2])
        )
        source = heard.pop()
    assert heard == [{"n": n} for n in range(100)]
    assert len(list((tmp_path / "mirror").iterdir())) == 2


def test_a_journal_that_nobody_takes_loses_its_oldest_records(tmp_path, monkeypatch):
    monkeypatch.setattr(journals, "MOST_SEGMENTS", 3)
    journal = Journal(tmp_path / "journal", 1)
    for n in range(100):
        journal.append("event", {"n": n})
    assert journal.lost and len(list((tmp_path / "journal").iterdir())) == 3
    hand_in(journal, Mirror(tmp_path / "mirror"))
    kept = numbers(MirrorReader(tmp_path / "mirror"))
    assert kept[0] > 0 and kept == list(range(kept[0], 100))
