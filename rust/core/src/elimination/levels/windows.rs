//! The mismatch of an integrand's event and its surrogate's, averaged over nearby levels.
//!
//! As it stands the mismatch 1{f ≤ q} − 1{g ≤ c} is a rare event, whose variance is the root of the surrogate's misfit.
//! Averaged over a window, the variance is the misfit itself, but whatever varies within the window becomes a bias. So
//! there is a ladder of windows, which ends with none at all, and each has its own line from q to c.

use super::gaussian::{kernel, smooth_step};
use crate::error_bar::{Contrast, HALF_JUMP, LEAST_WINDOW_DRAWS, Rung, SmoothingBias, UNSEEN_DRAWS};
use crate::simd::{inner_product, lanewise};
use crate::sparse::{Column, Layout, inner_products};

/// An integrand with a cusp can crowd its draws into ever narrower windows. Single precision ends here.
const MOST_WINDOWS: usize = 14;
/// A window keeps the slope of the wider one unless it knows its own to this share.
const SLOPE_PRECISION: f64 = 0.25;
/// If the surrogate strays from a window's line by this many times its scatter, that is structure and not noise. Twelve
/// draws understate a scatter so much in about one case in a thousand.
const STRUCTURE: f64 = 2.5;
/// Structure of some size changes a slope by about this many times that size over the window's reach, as a wave does
/// that is just too short for the kernel.
const STRUCTURE_SLOPE: f64 = 4.0;

/// Near its level q, the integrand f stands for `level` + `slope` (f − q) of the surrogate.
#[derive(Clone, Copy)]
pub(super) struct Window {
    pub level: f64,
    pub slope: f64,
    /// Its reach to each side of q. At zero nothing is smoothed.
    pub width: f64,
    /// The effective draws in it.
    draws: f64,
    /// The root mean square of the surrogate about the line.
    misfit: f64,
}

impl Window {
    pub fn new(level: f64, slope: f64, width: f64) -> Self {
        Self { level, slope, width, draws: 0.0, misfit: 0.0 }
    }
}

/// The mismatch in the window that leaves the least error.
pub(super) struct Mismatch {
    pub window: Window,
    /// Weighted.
    pub series: Column,
    pub bias: SmoothingBias,
}

/// The windows about one level of the integrand.
pub(super) struct Ladder<'a> {
    layout: &'a Layout,
    integrand: &'a [f32],
    surrogate: &'a [f32],
    level: f32,
    /// The surrogate's, at the nearest draws, if there are enough on both sides.
    scatter: Option<f64>,
    /// The widest first. There is at least one.
    windows: Vec<Window>,
}

impl<'a> Ladder<'a> {
    /// Starts from the `widest` window, whose line stands if it holds too few draws for a better one.
    pub fn new(
        layout: &'a Layout,
        [integrand, surrogate]: [&'a [f32]; 2],
        level: f64,
        scatter: Option<f64>,
        widest: Window,
    ) -> Self {
        let mut ladder = Self { layout, integrand, surrogate, level: level as f32, scatter, windows: Vec::new() };
        let mut window = ladder.refitted(widest);
        while ladder.windows.is_empty() || (window.draws >= LEAST_WINDOW_DRAWS && ladder.windows.len() < MOST_WINDOWS) {
            ladder.windows.push(window);
            window = ladder.refitted(Window { width: window.width / 2.0, ..window });
        }
        ladder
    }

    /// The best guess at the surrogate's level.
    pub fn narrowest(&self) -> Window {
        self.windows[self.windows.len() - 1]
    }

    /// With the local regression of the surrogate on the integrand.
    fn refitted(&self, window: Window) -> Window {
        let mut columns = [(); 4].map(|()| Column::spare(self.layout.len()));
        let [ones, places, misses, opposite] = columns.each_mut().map(|column| &mut **column);
        let (roots, [f, g]) = (&*self.layout.roots, self.places(window));
        lanewise!(roots.len(), |at| {
            let (u, v) = (f.at(at), g.at(at));
            let root = (1.0 - u * u).at_least(0.0) * at.get(roots);
            at.set(ones, root);
            at.set(places, root * u);
            at.set(misses, root * (v - u));
            at.set(opposite, (1.0 - v * v).at_least(0.0) * at.get(roots));
        });
        let all = [&*ones, places, misses];
        let sums = inner_products(&all, &all, roots.len());
        let [weight, of_u, of_miss, _, squares, cross, _, _, miss_squares] = std::array::from_fn(|k| sums[k]);
        // The mean of (1 − u²)² over the window is 8/15.
        let draws_in = |weight: f64| weight * 15.0 / 8.0 * self.layout.last().effective / self.layout.last().weight;
        // Where the integrand has a gap, only the surrogate's window has draws. The mismatch shows the gap.
        let draws = draws_in(weight.max(inner_product(opposite, opposite)));
        if draws_in(weight) < LEAST_WINDOW_DRAWS {
            return Window { draws, ..window };
        }
        let spread = squares - of_u * of_u / weight;
        let tilt = (cross - of_u * of_miss / weight) / spread;
        let left = (miss_squares - of_miss * of_miss / weight - tilt * tilt * spread).max(0.0);
        let is_precise = (left / spread / draws_in(weight)).sqrt() < SLOPE_PRECISION * (1.0 + tilt);
        let tilt = if is_precise && spread > 1e-3 * weight { tilt } else { 0.0 };
        let level = window.level + window.slope * window.width * (of_miss - tilt * of_u) / weight;
        let misfit = (left / weight).sqrt() * window.slope * window.width;
        // The series are computed in single precision, at exactly this level.
        Window {
            level: f64::from(level as f32),
            slope: window.slope * (1.0 + tilt),
            width: window.width,
            draws,
            misfit,
        }
    }

    /// The part of a `window`'s misfit that is not noise, if that is most of it.
    fn structure(&self, window: Window) -> f64 {
        if self.scatter.is_some_and(|scatter| window.misfit > STRUCTURE * scatter) { window.misfit } else { 0.0 }
    }

    /// The error of the mismatch with no smoothing, where it is too rare to show. The surrogate has this `density`.
    pub fn unseen_mismatch(&self, density: f64) -> f64 {
        let unseen = UNSEEN_DRAWS / self.layout.last().effective;
        self.scatter.map_or(unseen, |scatter| unseen.min(scatter * density.abs()))
    }

    /// Where the integrand and the surrogate stand in a `window`, which reaches from −1 to 1.
    fn places(&self, Window { level, slope, width, .. }: Window) -> [Place<'a>; 2] {
        [
            Place { values: self.integrand, centre: self.level, scale: width.recip() as f32 },
            Place { values: self.surrogate, centre: level as f32, scale: (slope * width).recip() as f32 },
        ]
    }

    /// P(f ≤ q) − P(g ≤ c). The surrogate has this `density` near c, and `exact_level` is the c for no smoothing.
    pub fn for_probability(&self, density: f64, exact_level: f64) -> Mismatch {
        let roots = &*self.layout.roots;
        let smoothed = |&window: &Window| {
            let mut column = Column::spare(roots.len());
            let (out, [f, g]) = (&mut *column, self.places(window));
            lanewise!(roots.len(), |at| at.set(out, (smooth_step(g.at(at)) - smooth_step(f.at(at))) * at.get(roots)));
            column
        };
        let mut exact = Column::spare(roots.len());
        let (out, f, g) = (&mut *exact, self.integrand, self.surrogate);
        lanewise!(roots.len(), |at| {
            let below = at.splat(self.level).if_below(at.get(f), at.splat(0.0), at.get(roots));
            at.set(out, below - at.splat(exact_level as f32).if_below(at.get(g), at.splat(0.0), at.get(roots)));
        });
        let unsmoothed =
            Window { level: exact_level, width: 0.0, draws: f64::INFINITY, misfit: 0.0, ..self.narrowest() };
        let windows = [&self.windows[..], &[unsmoothed]].concat();
        let series = self.windows.iter().map(smoothed).chain([exact]).collect();
        let own_part = |k: usize| Rung {
            estimate: density * (windows[k].level - exact_level),
            variance: if windows[k].width > 0.0 { 0.0 } else { self.unseen_mismatch(density).powi(2) },
            known_bias: density.abs() * self.structure(windows[k]),
            ..Rung::default()
        };
        self.best(&windows, series, own_part)
    }

    /// The derivative of that by q. `density` gives the surrogate's at each of its levels.
    pub fn for_density(&self, density: impl Fn(f64) -> f64) -> Mismatch {
        let roots = &*self.layout.roots;
        let smoothed = |&window: &Window| {
            let [mut even, mut odd] = [(); 2].map(|()| Column::spare(roots.len()));
            let (heights, jumps, [f, g]) = (&mut *even, &mut *odd, self.places(window));
            lanewise!(roots.len(), |at| {
                let (u, v, scale) = (f.at(at), g.at(at), at.get(roots) * f.scale);
                at.set(heights, (kernel(u) - kernel(v)) * scale);
                at.set(jumps, (u * kernel(u) - v * kernel(v)) * scale * HALF_JUMP as f32);
            });
            let variance = self.variance(inner_product(&odd, &odd), window);
            (even, Contrast { difference: self.layout.weighted_mean(&odd), variance })
        };
        let (series, half_jumps): (Vec<Column>, Vec<Contrast>) = self.windows.iter().map(smoothed).unzip();
        let own_part = |k: usize| {
            let (window, density) = (self.windows[k], density(self.windows[k].level));
            let known_bias = density.abs() * STRUCTURE_SLOPE * self.structure(window) / window.width;
            Rung { estimate: window.slope * density, variance: 0.0, half_jump: half_jumps[k], known_bias }
        };
        self.best(&self.windows, series, own_part)
    }

    /// `own_part` is what a window has beside the mean and the noise of its `series`.
    fn best(&self, windows: &[Window], mut series: Vec<Column>, own_part: impl Fn(usize) -> Rung) -> Mismatch {
        let columns: Vec<&[f32]> = series.iter().map(|column| &**column).collect();
        let sums = inner_products(&columns, &columns, self.layout.len());
        let sum = |a: usize, b: usize| sums[a * windows.len() + b];
        let rung = |k: usize| {
            let own = own_part(k);
            let estimate = own.estimate + self.layout.weighted_mean(columns[k]);
            Rung { estimate, variance: own.variance + self.variance(sum(k, k), windows[k]), ..own }
        };
        let between = |wide: usize, narrow: usize| {
            let squares = (sum(wide, wide) + sum(narrow, narrow) - 2.0 * sum(wide, narrow)).max(0.0);
            own_part(narrow).variance + self.variance(squares, windows[narrow])
        };
        let (best, bias) = SmoothingBias::least(&(0..windows.len()).map(rung).collect::<Vec<_>>(), between);
        Mismatch { window: windows[best], series: series.swap_remove(best), bias }
    }

    /// Of the mean of a weighted series with this sum of `squares`. Few draws in its `window` may understate it.
    fn variance(&self, squares: f64, window: Window) -> f64 {
        let tier = self.layout.last();
        squares / tier.weight / tier.effective * (1.0 + LEAST_WINDOW_DRAWS / window.draws.max(1.0))
    }
}

/// (value − `centre`) × `scale`
#[derive(Clone, Copy)]
struct Place<'a> {
    values: &'a [f32],
    centre: f32,
    scale: f32,
}

impl Place<'_> {
    #[inline(always)]
    fn at<S: pulp::Simd>(self, at: crate::simd::Cursor<S>) -> crate::simd::Singles<S> {
        (at.get(self.values) - self.centre) * self.scale
    }
}
