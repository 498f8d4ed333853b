"""Where two dates differ by more than a sensor's noise or a JPEG's."""

import cv2
import numpy as np

from changen.common.tiles import Image, Region

LEAST_DIFFERENCE, AVERAGED = 10, (5, 5)  # grey levels in any band, over so many pixels


def differing(before: Image, after: Image) -> Region:
    apart = cv2.absdiff(cv2.blur(before, AVERAGED), cv2.blur(after, AVERAGED))
    return cv2.inRange(apart, np.zeros(3), np.full(3, LEAST_DIFFERENCE - 1.0)) == 0
