"""Simulated cohorts, and their files. Copies of the counted allele are 0, 1, 2 or NaN."""

from pathlib import Path

import numpy as np

PAIRS = ["AG", "CT", "AC", "GT", "AT", "CG"]
COMPLEMENT = str.maketrans("ACGT", "TGCA")


def simulate(people=61, variants=203, seed=0):
    """Copies, and each variant's chromosome, position, other allele and counted allele."""
    rng = np.random.default_rng(seed)
    frequencies = (rng.uniform(0.1, 0.9, variants) + rng.normal(0, 0.15, (3, variants))).clip(0, 1)
    copies = rng.binomial(2, frequencies[rng.integers(3, size=people)]).astype(float)
    copies[rng.random(copies.shape) < 0.03] = np.nan
    return copies, [(str(1 + j % 3), 100 + j, *PAIRS[j % 6]) for j in range(variants)]


def standardised(copies):
    p = np.nanmean(copies, axis=0) / 2
    with np.errstate(invalid="ignore"):
        return np.nan_to_num((copies - 2 * p) / np.sqrt(2 * p * (1 - p)))


def swapped(copies, variants, which):
    pairs = zip(variants, which, strict=True)
    turned = [(c, p, b, a) if turn else (c, p, a, b) for (c, p, a, b), turn in pairs]
    return np.where(which, 2 - copies, copies), turned


def flipped(variants):
    return [(c, p, a.translate(COMPLEMENT), b.translate(COMPLEMENT)) for c, p, a, b in variants]


def write_bed(path, copies, variants, first=0):
    path = Path(path)
    codes = np.select([copies == 2, copies == 1, copies == 0], [0, 2, 3], 1).T
    codes = np.pad(codes, ((0, 0), (0, -len(copies) % 4))).reshape(len(variants), -1, 4)
    path.write_bytes(b"\x6c\x1b\x01" + (codes @ [1, 4, 16, 64]).astype(np.uint8).tobytes())
    lines = (f"{c}\trs{p}\t0\t{p}\t{b}\t{a}\n" for c, p, a, b in variants)
    path.with_suffix(".bim").write_text("".join(lines))
    people = (f"f{i} p{i} 0 0 0 -9\n" for i in range(first, first + len(copies)))
    path.with_suffix(".fam").write_text("".join(people))
    return path


def write_vcf(path, copies, variants, first=0):
    names = "\t".join(f"p{i}" for i in range(first, first + len(copies)))
    lines = [
        "##fileformat=VCFv4.2",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        f"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t{names}",
    ]
    for (c, p, a, b), column in zip(variants, copies.T, strict=True):
        calls = "\t".join({0: "0/0", 1: "1|0", 2: "1/1"}.get(value, "./.") for value in column)
        lines.append(f"chr{c}\t{p}\t.\t{a}\t{b}\t.\t.\t.\tGT\t{calls}")
    Path(path).write_text("\n".join(lines) + "\n")
    return Path(path)
