//! The mean of a sample, and how far chance could have moved it.

pub struct Tally {
    pub mean: f64,
    /// Its standard error. One value alone has none, and gives NaN.
    pub error: f64,
}

pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values.into_iter().fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

impl Tally {
    pub fn of(values: &[f64]) -> Self {
        let centre = mean(values.iter().copied());
        let variance = mean(values.iter().map(|value| (value - centre).powi(2)));
        Self { mean: centre, error: (variance / (values.len() as f64 - 1.0)).sqrt() }
    }

    /// Each value comes with a control variate, whose true mean is zero.
    pub fn controlled(pairs: &[[f64; 2]]) -> Self {
        let centre = mean(pairs.iter().map(|[value, _]| *value));
        let slope = mean(pairs.iter().map(|[value, control]| (value - centre) * control))
            / mean(pairs.iter().map(|[_, control]| control * control)).max(1e-300);
        Self::of(&Vec::from_iter(pairs.iter().map(|[value, control]| value - slope * control)))
    }

    pub fn chance(&self) -> f64 {
        2.0 * self.error
    }

    /// The mean, less what chance could have given.
    pub fn at_least(&self) -> f64 {
        self.mean - self.chance()
    }
}
