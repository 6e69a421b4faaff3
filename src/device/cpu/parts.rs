//! Sums that are kept in a fixed number of parts, so that vectors of every width give the same bits.

pub const PARTS: usize = 16;
pub type Parts = [f32; PARTS];

/// Writes the sum of each to `sums`.
pub fn add_up(all: &[Parts], sums: &mut [f32]) {
    let (sums, mut done) = (&mut sums[..all.len()], 0);
    #[cfg(target_arch = "x86_64")]
    if let Some(simd) = pulp::x86::V3::try_new() {
        done = all.len() / 8 * 8;
        simd.vectorize(
            #[inline(always)]
            || {
                for (sums, eight) in sums.as_chunks_mut().0.iter_mut().zip(all.as_chunks().0) {
                    *sums = side_by_side(simd.avx, eight);
                }
            },
        );
    }
    for (sum, parts) in sums.iter_mut().zip(all).skip(done) {
        let [a, b, c, d, e, f, g, h] = std::array::from_fn(|part| parts[part] + parts[part + 8]);
        *sum = ((a + b) + (c + d)) + ((e + f) + (g + h));
    }
}

/// The compiler finds no vectors in these additions by itself.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn side_by_side(avx: pulp::core_arch::x86::Avx, eight: &[Parts; 8]) -> [f32; 8] {
    let mut sums = [avx._mm256_setzero_ps(); 8];
    for (sum, parts) in sums.iter_mut().zip(eight) {
        let [front, back] = pulp::cast(*parts);
        *sum = avx._mm256_add_ps(front, back);
    }
    // Two rounds add neighbours, within each half of a vector.
    for count in [4, 2] {
        for index in 0..count {
            let (a, b) = (sums[2 * index], sums[2 * index + 1]);
            sums[index] =
                avx._mm256_add_ps(avx._mm256_shuffle_ps::<0x88>(a, b), avx._mm256_shuffle_ps::<0xdd>(a, b));
        }
    }
    let fronts = avx._mm256_permute2f128_ps::<0x20>(sums[0], sums[1]);
    let backs = avx._mm256_permute2f128_ps::<0x31>(sums[0], sums[1]);
    pulp::cast(avx._mm256_add_ps(fronts, backs))
}

#[cfg(test)]
mod tests {
    use super::{PARTS, add_up};
    use crate::device::random::Key;

    #[test]
    fn many_sums_at_once_have_the_bits_of_each_alone() {
        let (values, mut sums, mut alone) = (Key::new(0).normal_vector(21 * PARTS), [0.0; 21], [0.0]);
        add_up(values.as_chunks().0, &mut sums);
        for (parts, sum) in values.as_chunks().0.iter().zip(sums) {
            add_up(&[*parts], &mut alone);
            assert_eq!([sum], alone);
            assert!((sum - parts.iter().sum::<f32>()).abs() < 1e-5);
        }
    }
}
