// Every mistake that the library can see must come back as a status with a message.
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "zerovar.h"

enum { ROWS = 3000, FEW = 60 };

static int failures;
static double draws[ROWS], scores[ROWS];
static ZerovarData data;
static ZerovarOptions options;
static ZerovarEstimate *estimate;

#define CHECK(claim) ((claim) ? 0 : (failures++, printf("line %d: %s\n", __LINE__, zerovar_message())))
#define FAILS(call, status, words) (CHECK((call) == ZEROVAR_STATUS_##status && strstr(zerovar_message(), words)), reset())
#define REFUSED(call, words) FAILS(call, INVALID_INPUT, words)

static void reset(void) {
    zerovar_data_init(&data, sizeof data);
    zerovar_options_init(&options, sizeof options);
    data.rows = FEW;
    data.dimension = 1;
    data.draws = draws;
    data.scores = scores;
}

static int cancel(double share, void *calls) {
    ++*(int *)calls;
    return share >= 0.0 && share <= 1.0;
}

typedef ZerovarStatus Method(const ZerovarData *, const ZerovarOptions *, ZerovarEstimate **);

static void misuse_data(Method *method) {
    static const size_t wrapping[] = {SIZE_MAX, FEW + 1};
    estimate = (ZerovarEstimate *)&data;
    REFUSED(method(NULL, NULL, &estimate), "`data`");
    CHECK(estimate == NULL);
    REFUSED(method(&data, NULL, NULL), "`out`");
    REFUSED((data.draws = NULL, method(&data, NULL, &estimate)), "`draws`");
    REFUSED((data.scores = NULL, method(&data, NULL, &estimate)), "`scores`");
    REFUSED((data.integrands = 1, method(&data, NULL, &estimate)), "`values`");
    REFUSED((data.values = draws, method(&data, NULL, &estimate)), "no columns");
    REFUSED((data.chains = 2, method(&data, NULL, &estimate)), "`chain_lengths`");
    REFUSED((data.chains = 2, data.chain_lengths = wrapping, method(&data, NULL, &estimate)), "chain lengths");
    REFUSED((data.chains = SIZE_MAX, data.chain_lengths = wrapping, method(&data, NULL, &estimate)), "overflows");
    REFUSED((data.rows = 0, method(&data, NULL, &estimate)), "0 rows");
    REFUSED((data.dimension = 0, method(&data, NULL, &estimate)), "no columns");
    REFUSED((data.rows = SIZE_MAX, method(&data, NULL, &estimate)), "overflows");
    REFUSED((data.rows = data.dimension = SIZE_MAX / 2 + 1, method(&data, NULL, &estimate)), "overflows");
    REFUSED((data.size = 0, method(&data, NULL, &estimate)), "zerovar_data_init");
    REFUSED((options.size += 8, method(&data, &options, &estimate)), "later");
    REFUSED((options.threads = SIZE_MAX, method(&data, &options, &estimate)), "`threads`");
    FAILS((options.memory = 100, method(&data, &options, &estimate)), OVER_BUDGET, "budget");
    double kept = scores[7];
    REFUSED((scores[7] = NAN, method(&data, NULL, &estimate)), "row 7");
    scores[7] = kept;
}

static void misuse_options(void) {
    int calls = 0;
    REFUSED(zerovar_options_init(NULL, sizeof options), "`options`");
    REFUSED(zerovar_options_init(&options, 4), "`size`");
    REFUSED((options.order = -2, zerovar_zvcv(&data, &options, &estimate)), "`order`");
    REFUSED((options.order = INT32_MAX, zerovar_zvcv(&data, &options, &estimate)), "`order`");
    REFUSED((options.penalty = 99, zerovar_zvcv(&data, &options, &estimate)), "`penalty`");
    REFUSED((options.solver = 99, zerovar_secf(&data, &options, &estimate)), "`solver`");
    REFUSED((options.kernel = 99, zerovar_secf(&data, &options, &estimate)), "`kernel`");
    REFUSED((options.ridge = NAN, zerovar_secf(&data, &options, &estimate)), "`ridge`");
    options.kernel = ZEROVAR_KERNEL_GAUSSIAN;
    REFUSED((options.lengthscale = -1.0, zerovar_secf(&data, &options, &estimate)), "lengthscale");

    // A million epochs outlast the first call of `progress` on any machine.
    options.progress = cancel;
    options.progress_data = &calls;
    options.solver = ZEROVAR_SOLVER_MINIBATCH;
    options.epochs = 1000000;
    FAILS(zerovar_zvcv(&data, &options, &estimate), CANCELLED, "cancelled");
    CHECK(calls > 0);
}

static void misuse_accumulators(void) {
    ZerovarAccumulator *first, *second;
    REFUSED(zerovar_accumulator_new(NULL, NULL, NULL), "`out`");
    CHECK(zerovar_accumulator_new(NULL, NULL, &first) == ZEROVAR_STATUS_OK);
    options.rank = SIZE_MAX;
    CHECK(zerovar_accumulator_new(&data, &options, &second) == ZEROVAR_STATUS_OK);
    REFUSED(zerovar_accumulator_estimate(first, &estimate), "0 draws");
    REFUSED(zerovar_accumulator_estimate(NULL, &estimate), "`accumulator`");
    REFUSED(zerovar_accumulator_push(NULL, &data), "`accumulator`");
    REFUSED(zerovar_accumulator_push(first, NULL), "`data`");
    REFUSED((data.log_weights = draws, zerovar_accumulator_push(first, &data)), "weights");
    REFUSED((data.dimension = 2, zerovar_accumulator_push(second, &data)), "columns");
    REFUSED(zerovar_accumulator_merge(first, NULL), "`other`");
    REFUSED(zerovar_accumulator_merge(first, first), "itself");
    REFUSED(zerovar_accumulator_merge(first, second), "kernel columns");
    zerovar_accumulator_free(first);
    zerovar_accumulator_free(second);
    zerovar_accumulator_free(NULL);
}

static void use_the_rest(void) {
    const double zero = 0.0;
    double mcse = 0.0;
    int passed = -1;
    REFUSED(zerovar_mcse(&data, NULL, NULL), "`mcse`");
    REFUSED(zerovar_check_scores(&data, NULL, NULL), "`passed`");
    REFUSED(zerovar_control_variates(&data, NULL, &zero, 1, NULL, &estimate), "`controls`");
    REFUSED(zerovar_control_variates(&data, scores, &zero, SIZE_MAX, NULL, &estimate), "overflows");
    data.rows = ROWS;
    CHECK(zerovar_check_scores(&data, NULL, &passed) == ZEROVAR_STATUS_OK && passed == 1 && !*zerovar_message());
    data.scores = draws;
    CHECK(zerovar_check_scores(&data, NULL, &passed) == ZEROVAR_STATUS_OK && passed == 0);
    CHECK(strstr(zerovar_message(), "flipped sign"));
    CHECK(zerovar_zvcv(&data, NULL, &estimate) == ZEROVAR_STATUS_OK);
    CHECK(strstr(zerovar_estimate_warning(estimate, 0), "flipped sign") && !zerovar_estimate_warning(estimate, 99));
    zerovar_estimate_free(estimate);

    data.scores = NULL;
    CHECK(zerovar_mcse(&data, NULL, &mcse) == ZEROVAR_STATUS_OK && fabs(mcse * sqrt(ROWS) - 1.0) < 0.2);
    CHECK(zerovar_control_variates(&data, scores, &zero, 1, NULL, &estimate) == ZEROVAR_STATUS_OK);
    CHECK(fabs(*zerovar_estimate_mean(estimate)) < 1e-12 && *zerovar_estimate_plain_mcse(estimate) == mcse);
    CHECK(*zerovar_estimate_ess(estimate) > ROWS && fabs(*zerovar_estimate_plain_mean(estimate)) > 1e-6);
    CHECK(strstr(zerovar_estimate_method(estimate), "least squares") && *zerovar_version());
    zerovar_estimate_free(estimate);
    CHECK(!zerovar_estimate_mean(NULL) && !zerovar_estimate_integrands(NULL) && !zerovar_estimate_warning(NULL, 0));
    zerovar_estimate_free(NULL);
}

static void use_a_posterior(void) {
    static double copy[FEW], squares[FEW];
    const double median = 0.5, beyond = 1.5;
    ZerovarPosterior *posterior;
    ZerovarSummary *table;
    ZerovarEstimate *direct;
    reset();
    REFUSED((data.scores = NULL, zerovar_posterior_new(&data, NULL, &posterior)), "`scores`");
    CHECK(posterior == NULL);
    FAILS((options.memory = 100, zerovar_posterior_new(&data, &options, &posterior)), OVER_BUDGET, "budget");
    for (size_t i = 0; i < FEW; i++) {
        copy[i] = draws[i];
        squares[i] = draws[i] * draws[i];
    }
    data.draws = copy;
    CHECK(zerovar_posterior_new(&data, NULL, &posterior) == ZEROVAR_STATUS_OK);
    memset(copy, 0, sizeof copy);
    REFUSED(zerovar_posterior_estimate(NULL, squares, 1, NULL, &estimate), "`posterior`");
    REFUSED(zerovar_posterior_estimate(posterior, NULL, 1, NULL, &estimate), "`values`");
    REFUSED(zerovar_posterior_estimate(posterior, squares, SIZE_MAX, NULL, &estimate), "overflows");
    REFUSED(zerovar_posterior_summary(posterior, NULL, 0, &beyond, 1, NULL, &table), "`probs`");
    CHECK(zerovar_posterior_estimate(posterior, squares, 1, NULL, &estimate) == ZEROVAR_STATUS_OK);
    CHECK(zerovar_posterior_summary(posterior, NULL, 0, &median, 1, NULL, &table) == ZEROVAR_STATUS_OK);
    zerovar_posterior_free(posterior);
    zerovar_posterior_free(NULL);
    data.values = squares;
    data.integrands = 1;
    CHECK(zerovar_average(&data, NULL, &direct) == ZEROVAR_STATUS_OK);
    CHECK(*zerovar_estimate_mean(estimate) == *zerovar_estimate_mean(direct));
    CHECK(fabs(*zerovar_estimate_mean(estimate) - 1.0) < 1e-9);
    CHECK(fabs(*zerovar_estimate_mean(zerovar_summary_sd(table)) - 1.0) < 1e-6);
    zerovar_estimate_free(estimate);
    zerovar_estimate_free(direct);
    zerovar_summary_free(table);
}

// A standard Gaussian without its constant. It cancels if `data` is not null.
static int gaussian(const double *points, size_t count, double *log_densities, double *slopes, void *data) {
    for (size_t i = 0; i < count; i++) {
        log_densities[i] = -points[i] * points[i] / 2;
        if (slopes) slopes[i] = -points[i];
    }
    return data != NULL;
}

static void use_a_model(void) {
    enum { ENOUGH = 200 };
    static double logs[ENOUGH], fresh[4000], weights[4000];
    ZerovarPosterior *posterior, *refined, *again;
    ZerovarModel model;
    reset();
    data.rows = ENOUGH;
    gaussian(draws, ENOUGH, logs, NULL, NULL);
    CHECK(zerovar_posterior_new(&data, NULL, &posterior) == ZEROVAR_STATUS_OK);
    CHECK(zerovar_model_init(&model, sizeof model) == ZEROVAR_STATUS_OK);
    REFUSED(zerovar_posterior_refine(posterior, NULL, NULL, &refined), "`model`");
    REFUSED(zerovar_posterior_refine(posterior, &model, NULL, &refined), "`evaluate`");
    model.evaluate = gaussian;
    REFUSED(zerovar_posterior_log_marginal_likelihood(posterior, logs, &model, NULL, &estimate), "both");
    REFUSED(zerovar_posterior_log_marginal_likelihood(posterior, NULL, NULL, NULL, &estimate), "`log_densities`");
    model.data = &model;
    FAILS(zerovar_posterior_refine(posterior, &model, NULL, &refined), CANCELLED, "cancelled");
    model.data = NULL;
    for (int is_stored = 0; is_stored < 2; is_stored++) {
        CHECK(zerovar_posterior_log_marginal_likelihood(posterior, is_stored ? logs : NULL, is_stored ? NULL : &model,
                                                        NULL, &estimate) == ZEROVAR_STATUS_OK);
        CHECK(fabs(*zerovar_estimate_mean(estimate) - log(6.283185307179586) / 2) < 1e-4);
        zerovar_estimate_free(estimate);
    }

    CHECK(zerovar_posterior_refine(posterior, &model, NULL, &refined) == ZEROVAR_STATUS_OK);
    size_t rows = zerovar_posterior_rows(refined);
    CHECK(rows > ENOUGH && rows <= 4000 && zerovar_posterior_rows(NULL) == 0);
    REFUSED(zerovar_posterior_draws(refined, NULL, weights), "`draws`");
    REFUSED(zerovar_posterior_refine(refined, &model, NULL, &again), "fresh draws");
    CHECK(zerovar_posterior_draws(refined, fresh, weights) == ZEROVAR_STATUS_OK);
    for (size_t i = 0; i < rows; i++) fresh[i] *= fresh[i];
    CHECK(zerovar_posterior_estimate(refined, fresh, 1, NULL, &estimate) == ZEROVAR_STATUS_OK);
    CHECK(fabs(*zerovar_estimate_mean(estimate) - 1.0) < 1e-5 && weights[0] != weights[1]);
    zerovar_estimate_free(estimate);
    zerovar_posterior_free(refined);
    zerovar_posterior_free(posterior);
}

int main(void) {
    uint64_t state = 12345;
    for (size_t i = 0; i < ROWS; i++) {
        double radius = sqrt(-2.0 * log((double)(state = state * 48271 % 2147483647) / 2147483647.0));
        draws[i] = radius * cos(6.283185307179586 * (double)(state = state * 48271 % 2147483647) / 2147483647.0);
        scores[i] = -draws[i];
    }
    reset();
    misuse_data(zerovar_average);
    misuse_data(zerovar_zvcv);
    misuse_data(zerovar_secf);
    misuse_options();
    misuse_accumulators();
    use_the_rest();
    use_a_posterior();
    use_a_model();
    return failures > 0;
}
