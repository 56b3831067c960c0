import math
import os

import numpy as np
import pytest
from scipy.stats import kstest

from secure_agg import (
    Aggregator,
    Contributor,
    Identity,
    SecureAggError,
    Session,
    lattice,
    ring,
    self_test,
    selftest,
)
from secure_agg.messages import PLEDGE_BYTES
from study_protocol.base.errors import VeilsurvError

VECTORS = {"a": [1.25, -3.5, 1e6], "b": [0.5, 2.0, -7.0], "c": [4.0, 0.125, 9.0]}


class Run:
    """An honest sum, stopped after any step."""

    def __init__(self, vectors=VECTORS, identities=None, run=None):
        self.vectors = vectors
        self.identities = identities or {name: Identity.generate() for name in vectors}
        roster = {name: key.public for name, key in self.identities.items()}
        self.session = Session(run or os.urandom(16), len(next(iter(vectors.values()))), roster)
        self.parties = {n: Contributor(self.session, n, k) for n, k in self.identities.items()}
        self.aggregator = Aggregator(self.session)
        self.offers = {name: party.offer_key() for name, party in self.parties.items()}
        self.key = self.aggregator.collective_key(self.offers)

    def encrypt(self, key=None):
        key = self.key if key is None else key
        return {n: p.encrypt(key, self.vectors[n]) for n, p in self.parties.items()}

    def decrypt(self, request):
        return {name: party.decrypt(request) for name, party in self.parties.items()}

    def total(self):
        return self.aggregator.finish(self.decrypt(self.aggregator.add(self.encrypt())))


def polynomials(ciphertext):
    return ring.from_bytes(ciphertext, 1, 2, ring.DATA_PRIMES)


def best_guess(c0, shares):
    """What an aggregator that ignores every check would read."""
    for share in shares:
        c0 = ring.add(c0, lattice.from_ntt(ring.from_bytes(share, 1, ring.DATA_PRIMES)))
    return np.array([value / 2**128 for value in ring.lift(c0)])


def assert_garbage(guess):
    """Uniform over the whole range of 2^52, so it says nothing about any value."""
    assert kstest(guess / 2**52 + 0.5, "uniform").pvalue > 1e-9
    assert np.abs(guess[:3]).max() > 1e10


@pytest.mark.parametrize(("parties", "length"), [(1, 5), (2, 8192), (4, 9000)])
def test_the_sum_is_exact_to_the_fixed_point(parties, length):
    rng = np.random.default_rng(parties)
    vectors = rng.normal(size=(parties, length)) * 10.0 ** rng.integers(-6, 7, length)
    total = Run({str(index): vector for index, vector in enumerate(vectors)}).total()
    exact = [math.fsum(column) for column in vectors.T]
    np.testing.assert_allclose(total, exact, rtol=3e-16, atol=parties * 2.0**-41)


def test_the_largest_sum_fits_the_modulus():
    largest = ring.MAX_PARTIES * (int(ring.MAX_VALUE) << 128) + (ring.MAX_PARTIES + 1 << 79)
    assert largest < math.prod(ring.PRIMES[:3]) // 2
    assert Run({"a": [2.0**45], "b": [2.0**45]}).total() == [2.0**46]


def test_the_helper_reads_an_honest_sum():
    run = Run()
    ciphertexts = run.encrypt()
    shares = run.decrypt(run.aggregator.add(ciphertexts))
    c0 = ring.add(*(polynomials(ciphertexts[name])[:, 0] for name in "ab"))
    guess = best_guess(ring.add(c0, polynomials(ciphertexts["c"])[:, 0]), shares.values())
    np.testing.assert_allclose(guess[:3], np.sum(list(VECTORS.values()), axis=0), atol=1e-9)


def test_noise_is_far_below_the_smudging_that_hides_it():
    common = ring.expand(b"seed", 1, ring.KEY_PRIMES)[0]
    secret, share = lattice.new_key_share(common)
    zero = lattice.encrypt_zeros(share, common, 1)
    unsmudged = lattice.partial_decryption(secret, zero[:, 1], np.zeros_like(zero[:, 1]))
    noise = np.array(ring.lift(ring.add(zero[:, 0], lattice.from_ntt(unsmudged))), dtype=float)
    assert noise.std() == pytest.approx(math.sqrt(ring.DEGREE / 18), rel=0.1)
    smudging = np.array(ring.lift(ring.smudging(os.urandom(32), 1)), dtype=object)
    assert kstest(smudging.astype(float) / 2**80 + 0.5, "uniform").pvalue > 1e-9
    assert 0.45 < np.mean(smudging % 2) < 0.55


def test_every_share_is_smudged():
    run = Run({"a": [0.0]})
    ciphertext = run.encrypt()
    shares = run.decrypt(run.aggregator.add(ciphertext))
    noise = best_guess(polynomials(ciphertext["a"])[:, 0], shares.values()) * 2**128
    assert noise.std() == pytest.approx(2**80 / math.sqrt(12), rel=0.05)


def test_a_missing_share_gives_an_error_or_garbage():
    run = Run()
    shares = run.decrypt(run.aggregator.add(run.encrypt()))
    with pytest.raises(SecureAggError, match="every party"):
        run.aggregator.finish({name: shares[name] for name in "ab"})
    with pytest.raises(SecureAggError, match="did not decrypt"):
        run.aggregator.finish(shares | {"c": bytes(len(shares["c"]))})
    assert_garbage(best_guess(run.aggregator._c0, [shares["a"], shares["b"]]))


def test_decrypting_one_partys_ciphertext_gives_garbage():
    run = Run()
    alone = polynomials(run.encrypt()["a"])
    shares = run.decrypt(ring.to_bytes(alone[:, 1]))
    assert_garbage(best_guess(alone[:, 0], shares.values()))


def test_a_key_that_the_aggregator_holds_opens_only_masked_values():
    run = Run()
    secret, own_key = lattice.new_key_share(run.session.common_polynomial)
    ciphertext = polynomials(run.encrypt(run.key[: 3 * PLEDGE_BYTES] + ring.to_bytes(own_key))["a"])
    share = lattice.partial_decryption(secret, ciphertext[:, 1], np.zeros_like(ciphertext[:, 1]))
    assert_garbage(best_guess(ciphertext[:, 0], [ring.to_bytes(share)]))


def test_a_lone_party_notices_a_substituted_key():
    run = Run({"a": [1.0]})
    _, own_key = lattice.new_key_share(run.session.common_polynomial)
    with pytest.raises(SecureAggError, match="substituted"):
        run.encrypt(run.key[:PLEDGE_BYTES] + ring.to_bytes(own_key))


def test_a_substituted_mask_key_is_refused():
    run = Run()
    forged = run.key[:PLEDGE_BYTES] + os.urandom(32) + run.key[PLEDGE_BYTES + 32 :]
    with pytest.raises(SecureAggError, match="signature"):
        run.parties["a"].encrypt(forged, VECTORS["a"])
    with pytest.raises(SecureAggError, match="not the one that was signed"):
        Aggregator(run.session).collective_key(
            run.offers | {"a": run.offers["a"][:PLEDGE_BYTES] + run.offers["b"][PLEDGE_BYTES:]}
        )


@pytest.mark.parametrize(("run_id", "error"), [(b"other", "signature"), (b"same", "another run")])
def test_a_replayed_key_is_refused(run_id, error):
    first = Run(run=b"same")
    with pytest.raises(SecureAggError, match=error):
        Run(identities=first.identities, run=run_id).encrypt(first.key)


def test_a_replayed_ciphertext_gives_no_sum():
    first = Run(run=b"same")
    second = Run(identities=first.identities, run=b"same")
    request = second.aggregator.add(second.encrypt() | {"a": first.encrypt()["a"]})
    with pytest.raises(SecureAggError, match="did not decrypt"):
        second.aggregator.finish(second.decrypt(request))


def test_different_bindings_give_no_sum():
    run = Run()
    sent = {
        n: p.encrypt(run.key, VECTORS[n], n.encode() * (n == "a")) for n, p in run.parties.items()
    }
    shares = run.decrypt(run.aggregator.add(sent))
    with pytest.raises(SecureAggError, match="did not decrypt"):
        run.aggregator.finish(shares)


def test_each_step_works_once_and_in_order():
    run = Run()
    request = run.aggregator.add(run.encrypt())
    a, b, _ = run.parties.values()
    a.decrypt(request)
    for step in (lambda: a.decrypt(request), a.offer_key, lambda: b.encrypt(run.key, [0, 0, 0])):
        with pytest.raises(SecureAggError, match="repeated or out of order"):
            step()
    with pytest.raises(SecureAggError, match="repeated or out of order"):
        b.decrypt(request)  # the refused step erased its key


@pytest.mark.parametrize(
    "values",
    [
        [np.nan, 0, 0],
        [np.inf, 0, 0],
        [2.0**46, 0, 0],
        [1, 2],
        ["marker", 0, 0],
        None,
        [10**400] * 3,
    ],
)
def test_bad_input_is_refused_without_being_quoted(values):
    run = Run()
    with pytest.raises(SecureAggError) as error:
        run.parties["a"].encrypt(run.key, values)
    assert "marker" not in str(error.value)


def sum_with_damage(where, damage):
    """A whole sum in which one message, and nothing else, passes through `damage`."""

    def passed(name, message):
        return damage(message) if name == where else message

    def from_a(name, messages):
        return messages | {"a": passed(name, messages["a"])}

    run = Run()
    key = run.aggregator.collective_key(from_a("offer", run.offers))
    request = run.aggregator.add(from_a("ciphertext", run.encrypt(passed("key", key))))
    return run.aggregator.finish(from_a("share", run.decrypt(passed("request", request))))


@pytest.mark.slow
@pytest.mark.parametrize("where", ["offer", "key", "ciphertext", "request", "share"])
def test_malformed_bytes_are_refused_at_every_step(where):
    assert sum_with_damage(where, lambda b: b).tolist() == [5.75, -1.375, 1000002]
    for damage, reason in [
        (lambda b: b"", "wrong length|does not verify"),
        (lambda b: b[:-1], "wrong length|not the one that was signed"),
        (lambda b: b * 3, "wrong length|not the one that was signed"),
        (lambda b: b[:-8] + b"\xff" * 8, "out of range|not the one that was signed"),
    ]:
        with pytest.raises(SecureAggError, match=reason) as error:
            sum_with_damage(where, damage)
        assert isinstance(error.value, VeilsurvError)


def test_all_zero_polynomials_do_not_reach_seal_unchecked():
    run = Run()
    with pytest.raises(SecureAggError):
        run.parties["a"].encrypt(bytes(len(run.key)), VECTORS["a"])
    run.parties["b"].encrypt(run.key[: 3 * PLEDGE_BYTES].ljust(len(run.key), b"\0"), VECTORS["b"])
    with pytest.raises(SecureAggError, match="empty"):
        run.parties["b"].decrypt(bytes(8 * 3 * ring.DEGREE))


def test_the_self_test_notices_a_broken_build(monkeypatch):
    self_test()
    monkeypatch.setattr(lattice, "from_ntt", lambda polynomials: polynomials)
    with pytest.raises(SecureAggError, match="self-test"):
        selftest.self_test.__wrapped__()


def test_the_self_test_notices_repeated_keys_and_an_inexact_sum(monkeypatch):
    drawn, draw, decode = {}, lattice.new_key_share, ring.decode
    for module, name, broken in [
        (lattice, "new_key_share", lambda common: drawn.setdefault("key", draw(common))),
        (ring, "decode", lambda *arguments: decode(*arguments) + 2.0**-40),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(module, name, broken)
            with pytest.raises(SecureAggError, match="self-test"):
                selftest.self_test.__wrapped__()


def test_sealed_messages_open_only_for_their_recipient_and_context():
    ours, theirs = Identity.generate(), Identity.generate()
    sealed = ours.public.seal(b"briefing", b"run 1")
    assert ours.open(sealed, b"run 1") == b"briefing"
    assert b"briefing" not in sealed
    assert ours.secret.hex() not in repr(ours)
    for key, data, context in [(theirs, sealed, b"run 1"), (ours, sealed, b"2"), (ours, b"", b"")]:
        with pytest.raises(SecureAggError):
            key.open(data, context)


def test_a_spoilt_entry_is_uniform_down_to_its_last_bit_and_the_others_are_exact():
    run = Run({name: np.full(600, value) for name, value in zip("ab", (0.25, 2), strict=True)})
    spoilt = {"a": range(500), "b": ()}
    sent = {n: p.encrypt(run.key, run.vectors[n], b"", spoilt[n]) for n, p in run.parties.items()}
    total = run.aggregator.finish(run.decrypt(run.aggregator.add(sent)))
    assert (total[500:] == 2.25).all()
    assert kstest(total[:500] / ring.MAX_VALUE / 2 + 0.5, "uniform").pvalue > 1e-9
    exact = ring.lift(ring.encode(np.zeros(500), 500, range(500)))[:500]
    assert len({(value >> ring.GAP_BITS) % 2**20 for value in exact}) > 450


def test_keys_are_offered_before_the_length_is_known():
    run = Run()
    longer = Session(run.session.run, 9000, run.session.roster)
    run.vectors, run.aggregator = dict.fromkeys("abc", np.arange(9000)), Aggregator(longer)
    for name, party in run.parties.items():
        run.parties[name] = Contributor(longer, name, run.identities[name]).resume(party.suspend())
    assert (run.total() == 3 * np.arange(9000)).all()
