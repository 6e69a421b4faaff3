// The particle step, on trajectories [m + 1, particles, dimension].
//
// Time is the slowest axis. A thread that follows one coordinate through time therefore reads next to
// its neighbours at every slice, and the recurrences along time need no exchange between threads.
#include "sums.cuh"

// At the last node, `after` is the node itself.
DEVICE float kinetic_gradient(float steps, float before, float here, float after) {
    return steps * ((here - before) - (after - here));
}

KERNEL add_kinetic_gradient(Index len, Index steps, const float* __restrict__ positions,
                            float* __restrict__ gradient) {
    FOR_EACH(i, len) {
        float before = positions[i], here = positions[len + i];
        gradient[i] = 0.0f;
        for (Index slice = 1, at = len + i; slice <= steps; slice++, at += len) {
            const float after = slice < steps ? positions[at + len] : here;
            gradient[at] += kinetic_gradient((float)steps, before, here, after);
            before = here;
            here = after;
        }
    }
}

KERNEL kinetic_update(Index len, Index steps, float rate, const float* __restrict__ forces,
                     float* __restrict__ positions) {
    FOR_EACH(i, len) {
        float before = positions[i], here = positions[len + i];
        for (Index slice = 1, at = len + i; slice <= steps; slice++, at += len) {
            const float after = slice < steps ? positions[at + len] : here;
            positions[at] = here - rate * (forces[at] + kinetic_gradient((float)steps, before, here, after));
            before = here;
            here = after;
        }
    }
}

KERNEL kinetic_costs(Stack shape, int lanes, const float* positions, float* costs) {
    FOR_TASKS(task, pieces(shape.rows, THREADS / lanes)) {
        const RowShare own(task, shape.rows, lanes);
        double sum = 0.0;
        for (Index column = own.lane; own.live && column < shape.width; column += lanes) {
            const float* node = positions + own.row * shape.width + column;
            float before = node[0];
            for (Index slice = 1; slice < shape.slices; slice++) {
                const float here = node[slice * shape.slice_len()];
                const double move = here - before;
                sum += move * move;
                before = here;
            }
        }
        sum = sum_across_lanes(sum, lanes);
        if (own.live && own.lane == 0) costs[own.row] = (float)(0.5 * sum * (shape.slices - 1));
    }
}

// All particles share one tridiagonal matrix, so one thread eliminates it for them all.
KERNEL kinetic_pivots(Index steps, float interior, float end, float* inverse_pivots) {
    if (blockIdx.x > 0 || threadIdx.x > 0) return;
    double inverse_pivot = 0.0;
    for (Index slice = 1; slice <= steps; slice++) {
        const double diagonal = slice < steps ? 2.0 + (double)interior / steps : 1.0 + (double)end / steps;
        inverse_pivot = 1.0 / (diagonal - inverse_pivot);
        inverse_pivots[slice] = (float)inverse_pivot;
    }
}

// Thomas's algorithm: a sweep forward in time, and one back.
KERNEL kinetic_direction(Index len, Index steps, const float* __restrict__ inverse_pivots,
                          const float* __restrict__ gradient, float* __restrict__ direction) {
    const float dt = 1.0f / steps;
    FOR_EACH(i, len) {
        float carried = 0.0f;
        direction[i] = 0.0f;
        for (Index slice = 1; slice <= steps; slice++) {
            carried = fmaf(gradient[slice * len + i], -dt, carried) * inverse_pivots[slice];
            direction[slice * len + i] = carried;
        }
        for (Index slice = steps - 1; slice >= 1; slice--) {
            carried = fmaf(inverse_pivots[slice], carried, direction[slice * len + i]);
            direction[slice * len + i] = carried;
        }
    }
}

constexpr int MOST_MEMORY = 8;

struct DescentState {
    float cost, length, scale, recorded, products[MOST_MEMORY];
};

// A particle's arrays in the history, of which each lane touches only its own elements.
struct DescentHistory {
    float* start;
    Index len;
    int lane, lanes;

    DEVICE float* array(Index index) const { return start + index * len; }

    // Every lane of the warp must call this, and those of a row that is not `active` get zero.
    DEVICE float dot(bool active, const float* a, const float* b) const {
        double sum = 0.0;
        for (Index i = lane; active && i < len; i += lanes) sum += (double)a[i] * b[i];
        return __shfl_sync(WHOLE_WARP, (float)sum_across_lanes(sum, lanes), 0, lanes);
    }

    DEVICE void add(bool active, float* to, float factor, const float* from) const {
        for (Index i = lane; active && i < len; i += lanes) to[i] = fmaf(factor, from[i], to[i]);
    }
};

// A whole step of L-BFGS in one launch. Rows that share a warp take the same path, with their work masked.
KERNEL descend(Stack shape, int lanes, int first, Index memory, const float* __restrict__ costs,
               const float* __restrict__ new_gradient, const float* __restrict__ new_plain,
               DescentState* __restrict__ states, float* __restrict__ histories, float* __restrict__ best,
               float* __restrict__ trial) {
    const Index len = (shape.slices - 1) * shape.width;
    FOR_TASKS(task, pieces(shape.rows, THREADS / lanes)) {
        const RowShare own(task, shape.rows, lanes);
        const Index row = own.live ? own.row : 0, origin = row * shape.width;
        const DescentHistory history = {histories + row * (4 + 3 * memory) * len, len, (int)own.lane, lanes};
        float *direction = history.array(0), *gradient = history.array(1), *plain = history.array(2);
        float* work = history.array(3);
        const auto place = [&](Index i) {
            return (1 + i / shape.width) * shape.slice_len() + origin + i % shape.width;
        };

        DescentState state = {0.0f, 1.0f, 1.0f, 0.0f, {}};
        if (own.live && !first) state = states[row];
        const bool accepted = own.live && (first || costs[row] <= state.cost), stepped = accepted && !first;

        // The old gradient and plain direction become y and P y.
        for (Index i = own.lane; stepped && i < len; i += lanes) {
            gradient[i] = new_gradient[place(i)] - gradient[i];
            plain[i] -= new_plain[place(i)];
        }
        const float curvature = state.length * history.dot(stepped, direction, gradient);
        const float change = history.dot(stepped, gradient, plain);
        if (curvature > 0.0f && change > 0.0f) {
            float* step = history.array(4 + (Index)state.recorded % memory * 3);
            for (Index i = own.lane; i < len; i += lanes) {
                step[i] = state.length * direction[i];
                step[len + i] = gradient[i];
                step[2 * len + i] = plain[i];
            }
#pragma unroll
            for (int age = MOST_MEMORY - 1; age > 0; age--) state.products[age] = state.products[age - 1];
            state.products[0] = curvature;
            state.scale = curvature / change;
            state.recorded += 1.0f;
        } else if (stepped) {
            state.scale *= 2.0f;
        }
        for (Index i = own.lane; accepted && i < len; i += lanes) {
            work[i] = gradient[i] = new_gradient[place(i)];
            direction[i] = plain[i] = new_plain[place(i)];
            best[place(i)] = trial[place(i)];
            if (i < shape.width) best[origin + i] = trial[origin + i];
        }
        if (accepted) state.cost = costs[row];
        state.length = accepted ? 1.0f : 0.25f * state.length;

        const Index recorded = (Index)state.recorded, held = !accepted           ? 0
                                                             : recorded < memory ? recorded
                                                                                 : memory;
        const auto step = [&](int age) {
            return history.array(age < held ? 4 + (recorded - 1 - age) % memory * 3 : 0);
        };
        float weights[MOST_MEMORY];
#pragma unroll
        for (int age = 0; age < MOST_MEMORY; age++) {
            if (age >= memory) continue;
            weights[age] = history.dot(age < held, step(age), work) / state.products[age];
            history.add(age < held, work, -weights[age], step(age) + len);
            history.add(age < held, direction, weights[age], step(age) + 2 * len);
        }
        for (Index i = own.lane; accepted && i < len; i += lanes) direction[i] *= state.scale;
#pragma unroll
        for (int age = MOST_MEMORY - 1; age >= 0; age--) {
            if (age >= memory) continue;
            const float along = history.dot(age < held, step(age) + len, direction) / state.products[age];
            history.add(age < held, direction, -(weights[age] + along), step(age));
        }

        for (Index i = own.lane; own.live && i < len; i += lanes) {
            trial[place(i)] = fmaf(state.length, direction[i], best[place(i)]);
        }
        __syncthreads();  // Every lane has read the old state; shuffles do not order memory.
        if (own.live && own.lane == 0) states[row] = state;
    }
}
