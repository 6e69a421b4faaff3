// Group normalisation with its activation. A thread keeps to one channel, so that a warp reads whole lines.
#include "activation.cuh"
#include "sums.cuh"

struct Norm {
    Stack shape;
    Index groups;
    ColumnCut cut;
    Index activation;
    const float *weights, *input;
    float* statistics;

    DEVICE Index members() const { return shape.width / groups; }
    DEVICE Index tasks() const { return shape.slices * cut.parts * cut.tiles; }
    DEVICE Index group(ColumnShare own) const { return own.slice * groups + own.column / members(); }
    // partials is [images, parts, channels, 2].
    DEVICE Index partial(Index image, Index part, Index channel) const {
        return 2 * ((image * cut.parts + part) * shape.width + channel);
    }
};

#define FOR_VALUES(i, norm, own)                                                                    \
    for (Index i = (own.slice * norm.shape.rows + own.first_row) * norm.shape.width + own.column;   \
         i < (own.slice + 1) * norm.shape.slice_len(); i += own.row_step * norm.shape.width)

// One channel of one image, once its group's statistics are known.
struct Channel {
    float mean, inverse, scale, shift;
    Index activation;

    DEVICE Channel(const Norm& norm, ColumnShare own)
        : mean(norm.statistics[2 * norm.group(own)]),
          inverse(norm.statistics[2 * norm.group(own) + 1]),
          scale(norm.weights[own.column]),
          shift(norm.weights[norm.shape.width + own.column]),
          activation(norm.activation) {}

    DEVICE float normal(float value) const { return (value - mean) * inverse; }
    DEVICE float output(float normal, float& slope) const {
        return activated(activation, fmaf(normal, scale, shift), slope);
    }
};

// Without a gradient, the sums of the input and of its square. With one, of the gradient before the
// activation times the normalised input, and of that gradient.
KERNEL norm_sums(Norm norm, const float* gradient, double* partials) {
    FOR_TASKS(task, norm.tasks()) {
        const ColumnShare own(task, norm.shape.width, norm.cut);
        double first = 0.0, second = 0.0;
        if (own.live && gradient) {
            const Channel channel(norm, own);
            FOR_VALUES(i, norm, own) {
                float slope;
                const float normal = channel.normal(norm.input[i]);
                channel.output(normal, slope);
                first += gradient[i] * slope * normal;
                second += gradient[i] * slope;
            }
        } else if (own.live) {
            FOR_VALUES(i, norm, own) {
                const double value = norm.input[i];
                first += value;
                second += value * value;
            }
        }
        first = across_block<Sum>(first, (int)norm.cut.lanes);
        second = across_block<Sum>(second, (int)norm.cut.lanes);
        if (own.reports) {
            partials[norm.partial(own.slice, own.part, own.column)] = first;
            partials[norm.partial(own.slice, own.part, own.column) + 1] = second;
        }
    }
}

DEVICE double total(const Norm& norm, const double* partials, Index image, Index channel) {
    double sum = 0.0;
    for (Index part = 0; part < norm.cut.parts; part++) sum += partials[norm.partial(image, part, channel)];
    return sum;
}

KERNEL norm_statistics(Index len, Norm norm, const double* partials, float epsilon) {
    const Index members = norm.members();
    FOR_EACH(group, len) {
        const Index image = group / norm.groups, first = group % norm.groups * members;
        double mean = 0.0, square = 0.0;
        for (Index channel = first; channel < first + members; channel++) {
            mean += total(norm, partials, image, channel);
            square += total(norm, partials + 1, image, channel);
        }
        mean /= members * norm.shape.rows;
        square /= members * norm.shape.rows;
        norm.statistics[2 * group] = (float)mean;
        norm.statistics[2 * group + 1] = (float)(1.0 / sqrt(fabs(square - mean * mean) + epsilon));
    }
}

KERNEL norm_apply(Norm norm, float* output) {
    FOR_TASKS(task, norm.tasks()) {
        const ColumnShare own(task, norm.shape.width, norm.cut);
        if (!own.live) continue;
        const Channel channel(norm, own);
        float slope;
        FOR_VALUES(i, norm, own) output[i] = channel.output(channel.normal(norm.input[i]), slope);
    }
}

// `means` receives each group's mean gradient along the normalised input, and along the constant.
KERNEL norm_by_weights(Index len, Norm norm, const double* partials, float* by_weights, float* means) {
    const Index members = norm.members();
    FOR_EACH(group, len) {
        const Index image = group / norm.groups, first = group % norm.groups * members;
        for (int side = 0; side < 2; side++) {
            double mean = 0.0;
            for (Index channel = first; channel < first + members; channel++) {
                const double sum = total(norm, partials + side, image, channel);
                by_weights[(2 * image + side) * norm.shape.width + channel] = (float)sum;
                mean += norm.weights[channel] * sum;
            }
            means[2 * group + side] = (float)(mean / (members * norm.shape.rows));
        }
    }
}

// The gradient loses those two parts.
KERNEL norm_by_input(Norm norm, const float* gradient, const float* means, float* into) {
    FOR_TASKS(task, norm.tasks()) {
        const ColumnShare own(task, norm.shape.width, norm.cut);
        if (!own.live) continue;
        const Channel channel(norm, own);
        const float along = means[2 * norm.group(own)], constant = means[2 * norm.group(own) + 1];
        FOR_VALUES(i, norm, own) {
            float slope;
            const float normal = channel.normal(norm.input[i]);
            channel.output(normal, slope);
            into[i] += channel.inverse * (channel.scale * slope * gradient[i] - normal * along - constant);
        }
    }
}
