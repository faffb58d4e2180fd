// The interrogation windows of one pass.
#pragma once
#include "frames.cuh"

struct Windows {
    int width, height, step_x, step_y;
    int across, nodes;
};

// One node's window in each frame, as offsets from the frames' origins.
struct Placement {
    int a, b;
    float2 centre;  // the displacement that the windows' correlation is counted from
};

// Starts of two windows `shift` apart, pushed back together where they leave the image.
INLINE int2 moved_apart(int start, float shift, int room) {
    const int apart = (int)clamp(floorf(shift + 0.5f), (float)-room, (float)room);
    const int first = clamp(start - (apart >> 1), max(0, -apart), min(room, room - apart));
    return {first, first + apart};
}

// `centres` is one pair's field, or null. With `offset` the windows are moved apart by it.
INLINE Placement place_windows(Windows windows, Layout layout, int node, const float* centres,
                               bool offset) {
    const int left = node % windows.across * windows.step_x;
    const int top = node / windows.across * windows.step_y;
    int2 x = {left, left}, y = {top, top};
    float2 centre = {0.0f, 0.0f};
    if (centres) centre = {centres[node], centres[windows.nodes + node]};
    if (offset) {
        x = moved_apart(left, centre.x, layout.columns - windows.width);
        y = moved_apart(top, centre.y, layout.rows - windows.height);
        centre = {(float)(x.y - x.x), (float)(y.y - y.x)};
    }
    return {y.x * layout.pitch + x.x, layout.size + y.y * layout.pitch + x.y, centre};
}
