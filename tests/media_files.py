"""Writes audio and video files with FFmpeg, and decodes them whole to compare with."""

import av
import numpy as np


def chirp(seconds, rate=16000):
    """Return a sound of which no two stretches are alike, and which lossy codecs keep."""
    times = np.arange(round(seconds * rate)) / rate
    return (0.4 * np.sin(2 * np.pi * (200 + 600 * times / seconds) * times)).astype(np.float32)


def write_media(path, samples, codec, rate=16000, video=False, shift=None, **options):
    """Encode ``samples``, of shape ``(frames,)`` or ``(frames, 2)``, and return ``path``.

    ``shift`` takes a packet's time, and returns the seconds by which to delay it, or None to drop
    it. With ``video``, the file has a black picture too.
    """
    samples = np.asarray(samples, np.float32).reshape(len(samples), -1)
    layout = ("mono", "stereo")[samples.shape[1] - 1]
    with av.open(str(path), "w", **options) as container:
        if video:
            picture = container.add_stream("mpeg4", rate=5, width=16, height=16)
        sound = container.add_stream(codec, rate=rate, layout=layout)
        if video:
            black = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
            for black.pts in range(5 * len(samples) // rate):
                container.mux(picture.encode(black))
            container.mux(picture.encode(None))
        frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "flt", layout)
        frame.sample_rate, frame.pts = rate, 0
        for packet in [*sound.encode(frame), *sound.encode(None)]:
            if shift:
                if (seconds := shift(packet.pts * packet.time_base)) is None:
                    continue
                delay = round(seconds / packet.time_base)
                packet.pts, packet.dts = packet.pts + delay, packet.dts + delay
            container.mux(packet)
    return path


def decode_whole(path):
    """Return the first channel of a file, by a plain loop over FFmpeg's frames."""
    with av.open(str(path)) as container:
        planar = av.AudioResampler("fltp")
        frames = [block for frame in container.decode(audio=0) for block in planar.resample(frame)]
        return np.concatenate([frame.to_ndarray()[0] for frame in frames])
