"""Separating three instruments from a stereo mixture, after chapter 8 of Li (2013).

The two channels' magnitude spectrograms form a frequency × time × channel tensor in which each note is one
component. Components are grouped into instruments by their position between the channels, and turned back
into sound with the mixture's phase. The spectra are nonnegative, and optionally also sparse.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import ShortTimeFFT
from sklearn.cluster import KMeans

from sktensor_fusion import CPD
from sktensor_fusion.constraints import L1, NonNegative, Sparseness

RATE, SECONDS, NOISE = 16_000, 3, 0.02
TIME = np.arange(RATE * SECONDS) / RATE
# Partials as {multiple of the pitch: amplitude}, decay per second, and notes as (pitch, onset, duration).
INSTRUMENTS = {
    "clarinet": ({1: 1, 3: 0.6, 5: 0.35, 7: 0.15}, 0, [(294, 0.1, 0.7), (392, 1.0, 0.8), (294, 2.1, 0.7)]),
    "piano": ({1: 1.6, 2: 0.9, 3: 0.5, 4: 0.3, 5: 0.2}, 3, [(220, 0.3, 1.0), (330, 1.4, 0.9), (220, 2.3, 0.6)]),
    "steel drum": ({1: 1.8, 2.02: 1.2, 2.76: 0.7, 4.1: 0.4}, 7, [(523, 0.5, 0.5), (698, 1.2, 0.5), (523, 1.9, 0.5)]),
}
GAINS = np.array([[0.9, 0.3], [0.6, 0.6], [0.3, 0.9]])
N_NOTES = 6
METHODS = {
    "nonnegative": [NonNegative()],
    "L1": [NonNegative(), L1(0.1)],
    "Hoyer": [NonNegative(), Sparseness(0.88)],
}
STFT = ShortTimeFFT.from_window("hann", RATE, nperseg=1024, noverlap=512)


def play(partials: dict[float, float], decay: float, notes: list[tuple[int, float, float]]) -> np.ndarray:
    sound = np.zeros_like(TIME)
    for pitch, onset, duration in notes:
        age = np.clip(TIME - onset, 0, duration)
        envelope = np.minimum(50 * np.minimum(age, duration - age), 1) * np.exp(-decay * age)
        sound += envelope * sum(size * np.sin(2 * np.pi * pitch * ratio * age) for ratio, size in partials.items())
    return sound / 4


def separate(mixture: np.ndarray, on_spectra: list) -> np.ndarray:
    """Return one waveform per instrument, from left to right."""
    transform = STFT.stft(mixture).transpose(1, 2, 0)
    constraints = {0: on_spectra, 1: NonNegative(), 2: NonNegative()}
    cp = CPD(N_NOTES, constraints=constraints, n_init=4, tol=1e-6, random_state=0).fit(np.abs(transform))
    weights, (spectra, envelopes, gains) = cp.model_
    positions = np.log((gains[1] + 1e-9) / (gains[0] + 1e-9))
    clusters = KMeans(len(INSTRUMENTS), n_init=10, random_state=0).fit(positions[:, None])
    waveforms = []
    for cluster in np.argsort(clusters.cluster_centers_[:, 0]):
        own = weights * (clusters.labels_ == cluster)
        phase = np.exp(1j * np.angle(transform @ (gains @ own)))  # Mostly from the channel where it is loudest.
        waveforms.append(STFT.istft(spectra * own @ envelopes.T * phase, k1=len(TIME)))
    return np.array(waveforms)


sources = np.array([play(*instrument) for instrument in INSTRUMENTS.values()])
mixture = GAINS.T @ sources + NOISE * np.random.default_rng(0).standard_normal((2, len(TIME)))
# A source's level is known only together with its gains, which the model gives unit norm.
sources *= np.linalg.norm(GAINS, axis=1, keepdims=True)
separated = {name: separate(mixture, constraints) for name, constraints in METHODS.items()}

print("Error sum((|source| - |estimate|)^2), the thesis's equation 3.1")
print(f"{'':<14}" + "".join(f"{name:>12}" for name in INSTRUMENTS))
for name, estimates in {"silence": 0 * sources, **separated}.items():
    print(f"{name:<14}" + "".join(f"{e:>12.2f}" for e in np.sum((np.abs(sources) - np.abs(estimates)) ** 2, axis=1)))

figure, axes = plt.subplots(4, 3, figsize=(11, 6), sharex=True, sharey=True, layout="constrained")
for row, (name, waveforms) in zip(axes, {"source": sources, **separated}.items(), strict=True):
    row[0].set_ylabel(name)
    for ax, waveform in zip(row, waveforms, strict=True):
        ax.plot(TIME, waveform, linewidth=0.3, color="black" if name == "source" else "C0")
for top, bottom, name in zip(axes[0], axes[-1], INSTRUMENTS, strict=True):
    top.set_title(name)
    bottom.set_xlabel("Seconds")
figure.savefig("sound_separation.png", dpi=150)
print("Saved the waveforms to sound_separation.png")
