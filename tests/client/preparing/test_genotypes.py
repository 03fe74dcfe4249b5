"""Cohorts in PLINK and VCF files, against plink's scaling of the pooled calls."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import thinwire
from tests.support.command import thinwire as command
from tests.support.genotypes import flipped, simulate, standardised, swapped, write_bed, write_vcf
from tests.support.preparing import assert_is_pca_of, held, scores_at_sites

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

COPIES, VARIANTS = simulate()
PALINDROMES = np.arange(len(VARIANTS)) % 6 >= 4
SOME = np.arange(len(VARIANTS)) % 5 == 0


def fit(*paths, partition="rows", **options):
    return thinwire.PCA(2, eps=0).fit(thinwire.Shards(map(held, paths), partition, **options))


def first(count=30):
    return write_bed("a.bed", COPIES[:count], VARIANTS)


def said(model, words):
    return any(words in note for note in model.run_.notes)


@pytest.mark.parametrize("write", [write_bed, write_vcf])
def test_swapped_alleles_are_turned_and_scores_are_written_as_plinks(write, tmp_path):
    copies, variants = swapped(COPIES[30:], VARIANTS, SOME)
    second = write(f"b.{write.__name__[-3:]}", copies[:, ::-1], variants[::-1], 30)
    model = fit(first(), second)
    scores = assert_is_pca_of(model, standardised(COPIES))
    assert said(model, f"site2: turned {SOME.sum()} variants with the alleles in the other order")
    np.testing.assert_allclose(model.transform(COPIES), scores, atol=1e-8)
    model.save("m.npz")
    found = scores_at_sites([held("a.bed"), held(second)], "m.npz", tmp_path)
    np.testing.assert_allclose(found, scores, atol=1e-8)
    assert command("transform", "m.npz", "a.bed", second, "--out", "all.eigenvec").status == 0
    unit = scores / np.linalg.norm(scores, axis=0)
    whole = pd.read_csv("all.eigenvec", sep="\t")
    assert list(whole) == ["#FID", "IID", "PC1", "PC2"] and whole.IID[60] == "p60"
    np.testing.assert_allclose(whole[["PC1", "PC2"]], unit, atol=1e-7)
    (own,) = Path("site2").glob("*.eigenvec")
    np.testing.assert_allclose(pd.read_csv(own, sep="\t")[["PC1", "PC2"]], unit[30:], atol=1e-7)


def test_a_cohort_on_the_other_strand_is_flipped_and_loses_its_palindromes():
    copies, variants = swapped(COPIES[30:], flipped(VARIANTS), SOME)
    model = fit(first(), write_bed("b.bed", copies, variants, 30))
    assert_is_pca_of(model, standardised(COPIES[:, ~PALINDROMES]))
    assert said(model, "from the other strand") and said(model, "of A/T or C/G")


@pytest.mark.parametrize("is_flipped", [False, True])
def test_palindromes_that_alone_are_on_the_other_strand_show_in_their_frequencies(is_flipped):
    copies, variants = simulate(120, 600)
    palindromes = np.arange(600) % 6 >= 4
    other = np.where(palindromes & is_flipped, 2 - copies[60:], copies[60:])
    model = fit(write_bed("a.bed", copies[:60], variants), write_bed("b.bed", other, variants, 60))
    assert_is_pca_of(model, standardised(copies) * ~(palindromes & is_flipped))
    assert said(model, "suggest that the strands differ") == is_flipped


@pytest.mark.parametrize("match", ["same", "union"])
def test_absent_irreconcilable_and_monomorphic_variants(match):
    copies, variants = COPIES.copy(), list(VARIANTS)
    copies[:30, 2] = 0
    ours = write_bed("a.bed", copies[:30], [*variants[:2], ("3", 102, "A", "0"), *variants[3:]])
    variants[0], variants[2] = ("1", 100, "A", "C"), ("3", 102, "C", "A")
    theirs = copies[30:, :-1].copy()
    theirs[:, 2] = 2 - theirs[:, 2]
    model = fit(ours, write_bed("b.bed", theirs, variants[:-1], 30), match=match)
    copies[30:, [0, -1]] = np.nan
    assert_is_pca_of(model, standardised(copies if match == "union" else copies[:, 1:-1]))
    assert said(model, "1 variant whose alleles cannot be reconciled: '1:100:A:C'") and said(
        model, "share 201 variants"
    )
    assert "3:102:A:C" in model.feature_names_in_


def test_chromosomes_at_different_sites_or_in_different_files():
    Path("all").mkdir()
    left = write_bed("all/1.bed", COPIES[:, :70], VARIANTS[:70])
    right = write_bed("all/2.bed", COPIES[:, 70:], VARIANTS[70:])
    assert_is_pca_of(fit("all"), standardised(COPIES))
    write_bed(right, COPIES[::-1, 70:], VARIANTS[70:])
    people = right.with_suffix(".fam")
    people.write_text("".join(people.read_text().splitlines(keepends=True)[::-1]))
    assert_is_pca_of(fit(left, right, partition="columns"), standardised(COPIES))
    with pytest.raises(thinwire.InputError, match="the same people in the same order"):
        held("all")


def test_sex_chromosomes_repeats_and_multiallelic_sites_are_left_out():
    extra = [("X", 5, "A", "G"), ("1", 100, "G", "A"), ("1", 7, "A", "G,T")]
    model = fit(write_vcf("a.vcf", np.hstack([COPIES, COPIES[:, :3]]), VARIANTS + extra))
    assert_is_pca_of(model, standardised(COPIES))
    assert all(said(model, x) for x in ("autosome", "repeat", "more than two alleles"))


def test_the_command_needs_no_flag_and_other_tasks_run():
    second = write_vcf("b.vcf", COPIES[30:], VARIANTS, 30)
    report = command("pca", first(), second, "-k", 2, "--json").json
    expected = np.linalg.svd(standardised(COPIES), compute_uv=False)[:2]
    np.testing.assert_allclose(report["singular_values"], expected, rtol=0.01)
    clusters = thinwire.KMeans(3).fit(thinwire.Shards([held("a.bed"), held(second)]))
    assert np.bincount(clusters.predict(COPIES)).tolist() == clusters.cluster_sizes_.tolist()


def test_new_people_who_lack_variants_are_scored_only_on_request(tmp_path):
    model = fit(write_bed("a.bed", COPIES, VARIANTS))
    model.save("m.npz")
    few = write_vcf("few.vcf", COPIES[:5, 3:], VARIANTS[3:])
    assert "--match union" in command("transform", "m.npz", few, "--out", "s.csv").err
    done = command("transform", "m.npz", few, "--out", "s.csv", "--match", "union")
    assert "lacks 3 of the 203 variants" in done.err
    expected = (standardised(COPIES)[:5] * (np.arange(203) >= 3)) @ model.components_.T
    np.testing.assert_allclose(pd.read_csv("s.csv").iloc[:, -2:], expected, atol=1e-8)
    found = scores_at_sites([held(few)], "m.npz", tmp_path, match="union")
    np.testing.assert_allclose(found, expected, atol=1e-8)


def cut(data):
    return data[:-3]


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("a.bed", cut, "a.bed has .* bytes, but the 30 people"),
        ("a.bed", lambda data: b"", "a.bed does not begin as a PLINK"),
        ("a.bed", lambda data: data[:2] + b"\0" + data[3:], "a.bed is not a .bed with a row"),
        ("a.bim", cut, "a.bim, line 203: it has 5 fields"),
        ("a.bim", lambda data: data.replace(b"\t101\t", b"\tx\t"), "a.bim, line 2: the position"),
        ("a.fam", lambda data: data + b"f p 0 0 0 0\n" * 4, "the 34 people of its .fam"),
        ("a.fam", None, "a.bed needs a.fam"),
        ("a.vcf", cut, "a.vcf is cut short"),
        ("a.vcf", lambda data: data[:-30] + b"\n", "a.vcf is cut short or damaged at the variant"),
        ("a.vcf", lambda data: gzip.compress(data)[:-200], "a.vcf is cut short or damaged"),
        ("a.vcf", lambda data: data.replace(b"#CHROM", b"CHROM"), "a.vcf is .* in its header"),
        ("a.vcf", lambda data: data.replace(b"1/1", b"1/1/0", 1), "only diploids"),
        ("a.vcf", lambda data: data.replace(b"1/1", b"1/2", 1), "the line does not list"),
        ("a.vcf", lambda data: data.replace(b"\tGT\t", b"\tXX\t"), "chr1:100: it has no GT"),
    ],
)
def test_a_damaged_file_gets_one_message(name, damage, words, capfd):
    path = write_vcf(name, COPIES, VARIANTS) if name == "a.vcf" else first()
    Path(name).write_bytes(damage(Path(name).read_bytes())) if damage else Path(name).unlink()
    with pytest.raises(thinwire.InputError, match=words):
        held(path)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("match", ["same", "union"])
def test_raw_exports_that_count_different_alleles_are_refused(match):
    pieces = [
        pd.DataFrame(np.nan_to_num(COPIES[:, :3]), columns=["rs1_A", f"rs2_{allele}", "rs3_T"])
        for allele in "CG"
    ]
    with pytest.raises(thinwire.InputError, match=r"PLINK \.raw.*'rs2_C' and 'rs2_G'") as refusal:
        thinwire.PCA(1).fit(thinwire.Shards(pieces, match=match))
    assert "union" not in str(refusal.value)
