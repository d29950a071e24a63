"""Finds periodic interference (`_numerics/interference.py`) as a peak in the periodogram of the coefficient images.

Crop rows and orchards make peaks too. So a peak counts only if it has one amplitude all over the scene, and if its
spectrum is one that no ground has: its phase turns from band to band, or it is jagged or narrow, or it is level. A
level spectrum could still be grey ground, so such a wave must also cross the flight's track. On a map whose
streaks tell the track, a wave along the scan lines counts too: a ripple in the gain has the ground's own spectrum.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from hsiscale._arrays import Floats
from hsiscale._numerics.images import detail, local_mean
from hsiscale._numerics.interference import Interference, demodulated, passed
from hsiscale._numerics.line_steps import LEADING
from hsiscale._survey.robust import like_ground
from hsiscale._survey.sample import Sample

_SIDE = 32  # of the blocks whose periodograms are compared: a small scene still has several
_BIN = 2 * np.pi / _SIDE  # radians a pixel
_MOST_BLOCKS = 16  # one for each window of a sample
_NEARLY_WHOLE, _HOLE = 0.85, 2.0  # of a block must have data; the pixels of deviation over which the rest is filled
_EVERYWHERE = 0.25  # the quantile over the blocks that must still show the peak
_PLAIN = 6.0  # times the power of the frequencies around, of which chance gives 4
_ABOVE_RAY = 100.0  # times the power along its direction. Stripes and moiré reach 20, and a hum of one deviation 2000.
_ENOUGH_BLOCKS = 9  # fewer overlap so much that one patch of ground is in most of them, so they must show more
_LOWEST = 2.5  # bins, which is also the reach of the taper's main lobe
_ASTRAY = 0.95  # bins. A search that goes so far has found no summit, but the flank of smooth ground's spectrum.
_CANDIDATES = 4  # peaks that are looked at: a hum and its first harmonics
_IN_PHASE = 0.9  # |sum h^2| / sum |h|^2 is over 0.99 for crop rows
_LEVEL = 0.97  # of a spectrum's energy is in one constant over its bands
_STEADY = 0.6  # of its median amplitude must show in nine blocks of ten. A ripple in the gain fades over lakes too.
_ALONG_TRACK = 0.1  # the sine of the angle within which crests run along it
_ALONG_SCAN = np.cos(np.radians(4))  # the Earth's rotation turns a satellite's scan lines by up to that much
_BRIGHTNESS = 2  # components that tell how bright the ground is
_GROUND_BREADTH = 0.25  # a red edge alone has that much


def find_interference(
    images: Floats, sample: Sample, spectra: Floats, noise: Floats, track: float
) -> Interference | None:
    """`spectra` (band, component) are those of the images, in units of the `noise`. `track` is a heading."""
    blocks, tapers = _tapered_blocks(images, sample)
    if len(blocks) < 2:
        return None
    transforms = fft.fft2(blocks)
    power = np.abs(transforms) ** 2
    around = median_filter(np.median(power, axis=0), (1, 7, 7), mode="wrap")
    ratio = (np.quantile(power, _EVERYWHERE, axis=0) / (around + 1e-20)).max(0)
    grid = np.array(np.meshgrid(*[2 * np.pi * fft.fftfreq(_SIDE)] * 2, indexing="ij"))

    def bins_from(frequency: Floats) -> Floats:
        both = (grid + sign * frequency[:, None, None] for sign in (1, -1))
        return np.min([np.hypot(*((offset + np.pi) % (2 * np.pi) - np.pi)) for offset in both], axis=0) / _BIN

    ratio[bins_from(np.zeros(2)) < _LOWEST] = 0
    waves = []
    for _ in range(_CANDIDATES):
        if ratio.max() < _PLAIN:
            break
        peak = grid.reshape(2, -1)[:, ratio.argmax()]
        distance = bins_from(peak)
        ratio[distance < _LOWEST] = 0
        ring = transforms[:, :, (distance >= _LOWEST) & (distance < 2 * _LOWEST)].swapaxes(0, 1)
        frequency, passing, amplitudes = _wave_near(peak, blocks, ring.reshape(len(images), -1))
        if np.abs(frequency - peak).max() > _ASTRAY * _BIN:
            continue
        outward = _BIN * frequency / np.linalg.norm(frequency)
        at, ray = _along_ray(blocks, tapers, frequency, outward, passing)
        needed = _ABOVE_RAY * max(_ENOUGH_BLOCKS / len(blocks), 1) ** 2 * np.median(ray) ** 2
        if np.median(at) ** 2 <= needed:
            continue
        ahead = abs(outward @ [-np.cos(np.radians(track)), np.sin(np.radians(track))]) / _BIN
        crossing, scanned = ahead > _ALONG_TRACK, track % 90 and ahead > _ALONG_SCAN
        steady = np.quantile(at, _EVERYWHERE if scanned else 0.1) > _STEADY * np.median(at)
        foreign, level = _kind_of(spectra @ amplitudes, noise)
        if steady and (foreign or scanned or (level and crossing)):
            pattern, envelope = _pattern_and_envelope(images, sample, frequency, passing)
            share = np.minimum(np.median(at) ** 2 / (needed + 1e-30) - 1, 1)  # it fades in, or a nudge would switch it
            waves.append((frequency, passing, share * pattern, envelope))
    return Interference(*map(np.array, zip(*waves, strict=True))) if waves else None


def _tapered_blocks(images: Floats, sample: Sample) -> tuple[Floats, Floats]:
    """(block, component, y, x), and (block, 1, y, x) the weight that each pixel's own values have in them."""
    corners = [
        (y, x)
        for rows, columns in sample.windows
        for y in range(rows.start, rows.stop - _SIDE + 1, _SIDE * 3 // 4)
        for x in range(columns.start, columns.stop - _SIDE + 1, _SIDE * 3 // 4)
        if sample.live[y : y + _SIDE, x : x + _SIDE].mean() >= _NEARLY_WHOLE
    ]
    chosen = np.linspace(0, len(corners) - 1, min(len(corners), _MOST_BLOCKS)).round().astype(int)
    taper = np.outer(*[np.hanning(_SIDE + 2)[1:-1].astype(np.float32)] * 2)
    blocks = np.empty((len(chosen), len(images), _SIDE, _SIDE), np.float32)
    tapers = np.empty((len(chosen), 1, _SIDE, _SIDE), np.float32)
    for block, own, (y, x) in zip(blocks, tapers, (corners[index] for index in chosen), strict=True):
        block[:], live = images[:, y : y + _SIDE, x : x + _SIDE], sample.live[y : y + _SIDE, x : x + _SIDE]
        if not live.all():  # a hole with edges would have every frequency
            block[:, ~live] = local_mean(block, live, _HOLE)[:, ~live]
        block -= block.mean((1, 2), keepdims=True)
        block *= taper * (taper.sum() / taper[live].sum())
        own[:] = taper * live / taper[live].sum()
    return blocks, tapers


def _along_ray(
    blocks: Floats, tapers: Floats, frequency: Floats, outward: Floats, passing: np.ndarray
) -> tuple[Floats, Floats]:
    """Each block's amplitude at a frequency, and some bins to either side, less what its holes spread there of it."""
    at, offsets = _at(blocks, frequency) @ passing, np.outer((-3, -2, 2, 3, 4), outward)
    ray = [_at(blocks, frequency + offset) @ passing - at * _at(tapers, offset)[:, 0] for offset in offsets]
    return np.abs(at), np.abs(ray)


def _at(blocks: Floats, frequency: Floats) -> np.ndarray:
    """(block, component): the Fourier coefficients at one frequency."""
    rows, columns = (np.exp(-1j * part * np.arange(_SIDE)).astype(np.complex64) for part in frequency)
    return blocks @ columns @ rows


def _wave_near(peak: Floats, blocks: Floats, ring: np.ndarray) -> tuple[Floats, np.ndarray, np.ndarray]:
    """Its frequency, its filter and its complex amplitudes. `ring` (component, sample) holds the scene around it."""
    scene = (ring @ ring.conj().T).real.astype(np.float64) / ring.shape[1]
    colouring = np.linalg.cholesky(scene + (1e-6 * np.trace(scene) + 1e-9) * np.eye(len(scene)))
    whitening = np.linalg.inv(colouring)

    def height(frequency: Floats) -> float:
        return np.log(np.linalg.norm(_at(blocks, frequency) @ whitening.T, axis=1) + 1e-20).sum()

    frequency = peak
    for step in np.kron(_BIN / 2 ** np.arange(1, 7)[:, None], np.eye(2)):  # halving, down and across in turn
        frequency = max((frequency, frequency - step, frequency + step), key=height)
    direction = np.linalg.svd(whitening @ _at(blocks, frequency).T, full_matrices=False)[0][:, 0]
    return frequency, direction.conj() @ whitening, colouring @ direction


def _kind_of(spectrum: np.ndarray, noise: Floats) -> tuple[bool, bool]:
    """Whether a complex spectrum is unlike ground, and whether it is level."""
    square = spectrum @ spectrum
    real = (spectrum * np.exp(-0.5j * np.angle(square))).real
    reached = np.abs(real) > 0.25 * np.abs(real).max()
    # Interference is the same in each band's counts, which the product may have scaled like the noise.
    level = any(part[reached].sum() ** 2 > _LEVEL * reached.sum() * part @ part for part in (real, real * noise))
    in_phase = abs(square) > _IN_PHASE * np.vdot(spectrum, spectrum).real
    # A band that was interpolated from others has almost no noise, and would make every spectrum look narrow.
    shape = real * noise / median_filter(noise, 9)
    return not (in_phase and like_ground(shape[:, None], _GROUND_BREADTH)[0] > 0), level


def _pattern_and_envelope(
    images: Floats, sample: Sample, frequency: Floats, passing: np.ndarray
) -> tuple[Floats, Floats]:
    """Both are regressions on the wave, which also make up for what the demodulation loses."""

    def by_window(function: Callable[..., Floats], *arguments: np.ndarray) -> Floats:
        result = np.zeros((2, *sample.live.shape), np.float32)
        for window in sample.windows:
            result[:, *window] = function(images[:, *window], sample.live[window], *arguments)
        return result[:, sample.live]

    terms = np.vstack([np.ones(sample.live.sum()), images[:_BRIGHTNESS, sample.live]])
    even = by_window(demodulated, frequency, passing, np.ones(1))
    design = (terms[:, None] * even).reshape(len(terms), -1)
    envelope = np.linalg.lstsq(design.T, by_window(passed, passing).ravel(), rcond=None)[0]
    envelope /= max((envelope @ terms).mean(), 1e-6)
    wave = by_window(demodulated, frequency, passing, envelope)
    return _pattern(wave, images, sample, np.maximum(envelope @ terms, 0)), envelope


def _pattern(wave: Floats, images: Floats, sample: Sample, size: Floats) -> Floats:
    """(component, 2), fitted to the detail of ground that is flat for the wave's `size` there.

    Rough ground has some of every frequency, which would enter the pattern and be drawn into clean bands.
    """
    live, both = sample.live, np.zeros((2 + len(images), *sample.live.shape), np.float32)
    both[:2, live], both[2:] = wave, images
    for window in sample.windows:
        both[:, *window] = detail(both[:, *window], live[window])
    waves, fine = np.split(both[:, live].astype(np.float64), [2])

    def fitted(weighted: Floats) -> Floats:
        # At the Nyquist frequency one of the two parts is zero.
        return np.linalg.lstsq(weighted @ waves.T, weighted @ fine.T, rcond=1e-4)[0].T

    squares = np.zeros((1, *live.shape), np.float32)
    squares[0, live] = ((fine[:LEADING] - fitted(waves)[:LEADING] @ waves) ** 2).sum(0) + LEADING
    energy = local_mean(squares, live, _HOLE)[0, live] / (size**2 + 1e-6)
    return fitted(waves / (energy + np.quantile(energy, 0.25)))
