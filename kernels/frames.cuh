// The layout of `Frames`: float32 images inside margins, with rows that start on 64 bytes.
#pragma once
#include "common.cuh"

struct Layout {
    int rows, columns;
    int pitch, size;  // of a row and of a frame, margins included
};

// Pixel (0, 0) of a frame. Frames are numbered 2 * pair + (0 or 1).
template <class T>
INLINE T* frame_origin(T* frames, Layout layout, int frame) {
    return frames + (size_t)frame * layout.size + (MARGIN_ROWS * layout.pitch + MARGIN_COLUMNS);
}
