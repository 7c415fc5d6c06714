// Estimates the means of two log-Gamma(2) coordinates, which are both 0.422784. It is valid C99 and C++.
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "zerovar.h"

enum { ROWS = 200, DIMENSION = 2, BLOCK = 50 };

// Park and Miller's generator, which is short and the same everywhere.
static double uniform(void) {
    static uint64_t state = 12345;
    state = state * 48271 % 2147483647;
    return (double)state / 2147483647.0;
}

static void require(ZerovarStatus status) {
    if (status != ZEROVAR_STATUS_OK) {
        fprintf(stderr, "zerovar failed: %s\n", zerovar_message());
        exit(EXIT_FAILURE);
    }
}

static void expect(int holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "wrong: %s\n", what);
        exit(EXIT_FAILURE);
    }
}

static void print(const char *name, const ZerovarEstimate *estimate) {
    printf("%-12s", name);
    for (size_t j = 0; j < zerovar_estimate_integrands(estimate); j++) {
        printf(" %.15g +- %.15g", zerovar_estimate_mean(estimate)[j], zerovar_estimate_mcse(estimate)[j]);
    }
    printf("\n");
    for (size_t k = 0; zerovar_estimate_warning(estimate, k); k++) {
        fprintf(stderr, "warning: %s\n", zerovar_estimate_warning(estimate, k));
    }
}

static void print_and_free(const char *name, ZerovarEstimate *estimate) {
    print(name, estimate);
    zerovar_estimate_free(estimate);
}

int main(void) {
    static double draws[ROWS * DIMENSION], scores[ROWS * DIMENSION];
    for (size_t i = 0; i < ROWS * DIMENSION; i++) {
        double gamma = -log(uniform() * uniform());
        draws[i] = log(gamma);
        scores[i] = 2.0 - gamma;
    }

    ZerovarData data;
    require(zerovar_data_init(&data, sizeof data));
    data.rows = ROWS;
    data.dimension = DIMENSION;
    data.draws = draws;
    data.scores = scores;

    ZerovarEstimate *estimate;
    require(zerovar_average(&data, NULL, &estimate));
    print_and_free("average", estimate);
    require(zerovar_zvcv(&data, NULL, &estimate));
    print_and_free("zvcv", estimate);

    const double probs[] = {0.05, 0.95};
    ZerovarSummary *summary;
    require(zerovar_summary(&data, probs, 2, NULL, &summary));
    print("sd", zerovar_summary_sd(summary));
    print("q95", zerovar_summary_quantile(summary, 1));
    for (size_t j = 0; j < DIMENSION; j++) {
        const ZerovarEstimate *mean = zerovar_summary_mean(summary);
        expect(fabs(zerovar_estimate_mean(mean)[j] - 0.4227843351) < 5.0 * zerovar_estimate_mcse(mean)[j], "mean");
        expect(zerovar_summary_ess_bulk(summary)[j] > ROWS / 2, "ess_bulk");
        expect(zerovar_summary_ess_tail(summary)[j] > ROWS / 4, "ess_tail");
        expect(fabs(zerovar_summary_r_hat(summary)[j] - 1.0) < 0.05, "r_hat");
    }
    expect(zerovar_summary_quantile(summary, 2) == NULL, "a quantile after the last");
    zerovar_summary_free(summary);
    zerovar_summary_free(NULL);

    ZerovarOptions options;
    require(zerovar_options_init(&options, sizeof options));
    options.order = 2;
    options.kernel = ZEROVAR_KERNEL_GAUSSIAN;
    options.lengthscale = 2.0;
    options.ridge = 1e-6;
    require(zerovar_secf(&data, &options, &estimate));
    print_and_free("secf", estimate);

    // As a sampler would hand them over.
    ZerovarAccumulator *accumulator;
    require(zerovar_accumulator_new(NULL, NULL, &accumulator));
    for (size_t start = 0; start < ROWS; start += BLOCK) {
        data.rows = BLOCK;
        data.draws = draws + start * DIMENSION;
        data.scores = scores + start * DIMENSION;
        require(zerovar_accumulator_push(accumulator, &data));
    }
    require(zerovar_accumulator_estimate(accumulator, &estimate));
    print_and_free("accumulator", estimate);
    zerovar_accumulator_free(accumulator);
    return EXIT_SUCCESS;
}
