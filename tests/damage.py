"""Ways in which users' data directories are damaged. Each takes the directory and a random.Random."""

from helpers import edit, rename_keys

LISTS = ["utt2spk", "spk2utt", "feats.scp", "cmvn.scp", "text"]
ODD_NAMES = [
    b"\xc1\xf5",
    b"\xd2\xb6",
    b"16",
    b"167",
    b"\xc3\xa9",
    b"Z",
    b"a.b",
    b"a/b",
    b"$x",
    b"%s",
    b"\xe9\xa0",
    b"[1]",
]


def lose_lines(data, draw):
    def fewer(lines):
        count = draw.randint(1, max(len(lines) // 4, 1))
        start = draw.choice([0, len(lines) - count, draw.randrange(len(lines))])
        return lines[:start] + lines[start + count :] or lines

    edit(data / draw.choice(LISTS), fewer)


def odd_keys(data, draw):
    speakers = sorted({line.split()[1] for line in (data / "utt2spk").read_bytes().splitlines()}, key=len, reverse=True)
    rename_keys(data, dict(zip(speakers, draw.sample(ODD_NAMES, len(ODD_NAMES)), strict=False)))


def lone_utterances(data, draw):
    """Some utterances become speakers of their own."""
    pairs = [line.split() for line in (data / "utt2spk").read_bytes().splitlines()]
    stats = dict(line.split() for line in (data / "cmvn.scp").read_bytes().splitlines())
    chosen = draw.choice([pairs, pairs[-1:], pairs[:2]])
    edit(data / "cmvn.scp", lambda old: sorted({*old, *(b"%s %s\n" % (u, stats[s]) for u, s in chosen if s in stats)}))
    edit(data / "utt2spk", lambda _: [b"%s %s\n" % (u, u if [u, s] in chosen else s) for u, s in pairs])


def too_short(data, draw):
    def cut(line):
        return (
            line.rstrip() + b"[0:%d]\n" % draw.choice([0, 2, 11])
            if draw.random() < 0.15 and b"]\n" not in line
            else line
        )

    edit(data / "feats.scp", lambda lines: map(cut, lines))


def odd_text(data, draw):
    def spoil(line):
        key = line.split()[0]
        return draw.choice([key + b"\n", key + b" NOSUCHWORD\n", line[:-1] + b"\r\n", *[line] * 9])

    edit(data / "text", lambda lines: map(spoil, lines))


def disorder(data, draw):
    change = draw.choice(
        [lambda lines: lines[::-1], lambda lines: lines[1:] + lines[:1], lambda lines: lines[:1] + lines]
    )
    edit(data / draw.choice(LISTS), change)


DAMAGES = [lose_lines, lose_lines, odd_keys, lone_utterances, too_short, odd_text, disorder]
