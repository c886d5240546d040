"""Time and memory of an all-sky search, against one ``healpy.smoothing`` of the map.

Give the values of NSIDE as arguments; by default 256, 512 and 1024. Set
OMP_NUM_THREADS=1, so that healpy has one thread, as the search has. Its background is
fixed.
"""

import math
import resource
import sys
import time

import healpy as hp

from benchmarks.healpix.sky import fermi_sky
from gammapy_minkowski import MultiscaleMapEstimator


def seconds(function, *arguments, **options):
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


def search(counts, background, exposure, psf, truth):
    estimator = MultiscaleMapEstimator(background_model="fixed")
    estimator.run(counts, background=background, psf=psf)


def main(nsides):
    search(*fermi_sky(32))  # compiles
    print("NSIDE  search (s)  ns / (N ln N)  peak memory (GB)  healpy (s)  ratio")
    for nside in sorted(nsides):
        sky, size = fermi_sky(nside), 12 * nside**2
        own = seconds(search, *sky)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        ring = hp.reorder(sky[0].data.astype(float), n2r=True)
        rival = seconds(hp.smoothing, ring, sigma=math.radians(0.1))
        print(
            f"{nside:5}{own:12.1f}{1e9 * own / size / math.log(size):15.0f}"
            f"{memory:18.2f}{rival:12.1f}{own / rival:7.2f}"
        )


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [256, 512, 1024])
