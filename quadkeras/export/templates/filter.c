{% set numbers = code.filter %}
{% set states = numbers.states %}
/* ---- The filter ----
 *
 * Its state v holds (z - mean_state) / unit, then any loads on the rates, and then any coloured
 * noise on the measurements. Those last two are the slow states, each of variance 1.
 */

enum { SIZE = {{ m }}_FILTER_STATES, MOVING = {{ states.moving }} };

static const real unit[N] = {{ states.unit[:states.n] | array }};
/* The time in which each slow state forgets. */
static const real memory[] = {{ states.times | array }};
/* Derivatives are forward differences over this change of v. */
static const real nudge = {{ (1e-3 if f else 1e-7) | number }};
/* No variance is below this, so that rounding leaves the covariance positive. */
static const real least_variance = {{ (1e-6 if f else 1e-12) | number }};

static void state_of(const real *v, real *z)
{
    for (int i = 0; i < N; i++) z[i] = {{ m }}_mean_state[i] + unit[i] * v[i];
}

/* Write the model's states after the time dt from v to moved. A load acts with its mean value. */
static int move(const real *v, real dt, const Drives *drives, real *moved)
{
    real w[N];
    for (int i = 0; i < N; i++) {
        w[i] = ({{ m }}_mean_state[i] - offset[i] + unit[i] * v[i]) / scale[i];
{% if model.positive %}
        w[i] = fmax{{ f }}(w[i], 0);
{% endif %}
    }
{% if states.moving > states.n %}
    static const int loaded[] = { {{- states.loaded | join(", ") -}} };
    static const real gains[] = {{ numbers.load_gains | array }};
    real load[N] = {0};
    for (int k = 0; k < MOVING - N; k++) {
        const real mean_share = dt > 0 ? -expm1{{ f }}(-dt / memory[k]) * memory[k] / dt : 1;
        load[loaded[k]] = gains[k] * mean_share * v[N + k];
    }
    const int status = advance(w, dt, drives, load);
{% else %}
    const int status = advance(w, dt, drives, 0);
{% endif %}
    for (int i = 0; i < N; i++) {
        moved[i] = (offset[i] - {{ m }}_mean_state[i] + scale[i] * w[i]) / unit[i];
    }
    return status;
}

void {{ m }}_filter_start({{ m }}_filter *filter)
{
    static const real prior[SIZE * SIZE] = {{ numbers.prior | array }};
    for (int i = 0; i < SIZE; i++) {
        filter->mean[i] = 0;
        copy(prior + i * SIZE, filter->covariance[i], SIZE);
    }
}

int {{ m }}_filter_predict({{ m }}_filter *filter, real dt, const real *u, const real *u_end,
    const real *p)
{
    static const real drift[N] = {{ numbers.drift | array }};
    real flow[SIZE][SIZE] = { {0} };
    real product[SIZE][SIZE];
    real next[SIZE];
    real gained[SIZE];
    Drives drives = { {0}, {0} };
    join_drives(u, p, drives.first);
    join_drives(u_end, p, drives.last);

    int status = move(filter->mean, dt, &drives, next);
    for (int j = 0; j < MOVING; j++) {
        real nudged[SIZE];
        real moved[N];
        copy(filter->mean, nudged, SIZE);
        nudged[j] += nudge;
        move(nudged, dt, &drives, moved);
        for (int i = 0; i < N; i++) flow[i][j] = (moved[i] - next[i]) / nudge;
    }
    for (int i = 0; i < N; i++) gained[i] = drift[i] * dt;
    for (int i = N; i < SIZE; i++) {
        flow[i][i] = exp{{ f }}(-dt / memory[i - N]);
        next[i] = flow[i][i] * filter->mean[i];
        gained[i] = -expm1{{ f }}(-2 * dt / memory[i - N]);
    }

    /* The covariance is symmetric, so its rows serve as its columns. */
    for (int i = 0; i < SIZE; i++) {
        for (int j = 0; j < SIZE; j++) product[i][j] = dot(flow[i], filter->covariance[j], SIZE);
    }
    for (int i = 0; i < SIZE; i++) {
        for (int j = 0; j <= i; j++) {
            filter->covariance[i][j] = dot(product[i], flow[j], SIZE);
            filter->covariance[j][i] = filter->covariance[i][j];
        }
        filter->covariance[i][i] += gained[i] + least_variance;
        if (!isfinite(filter->covariance[i][i])) status = {{ m }}_FAILED;
    }
    copy(next, filter->mean, SIZE);
    if (status == {{ m }}_FAILED) {{ m }}_filter_start(filter);
    return status;
}

void {{ m }}_filter_correct({{ m }}_filter *filter, const real *x, const real *u)
{
    static const real sensor_unit[MEASURED] = {{ numbers.sensor_unit | array }};
    static const real noise[MEASURED] = {{ numbers.noise | array }};
    static const real relative_share[MEASURED] = {{ numbers.share | array }};
    static const real relative_zero[MEASURED] = {{ numbers.zero | array }};
    /* What each of v adds to each measurement, in its unit, unless that needs the output equations. */
    static const real linear_slopes[MEASURED * SIZE] = {{ states.readout | array }};
    real slopes[MEASURED * SIZE];
    real predicted[SIZE];
    real measured[MEASURED];
    real expected[MEASURED];
    real z[N];
    copy(linear_slopes, slopes, MEASURED * SIZE);
    copy(filter->mean, predicted, SIZE);
    coordinates_of(x, measured);
    state_of(predicted, z);
    coordinates_at(z, u, expected);
{% if model.observation.readout %}
    for (int j = 0; j < N; j++) {
        real nudged[MEASURED];
        state_of(predicted, z);
        z[j] += nudge * unit[j];
        coordinates_at(z, u, nudged);
        for (int k = 0; k < MEASURED; k++) {
            slopes[k * SIZE + j] = (nudged[k] - expected[k]) / sensor_unit[k] / nudge;
        }
    }
{% endif %}

    /* The sensors' white noises are independent, so they can be taken in one at a time. */
    for (int k = 0; k < MEASURED; k++) {
        if (!isfinite(measured[k] - expected[k])) continue;
        const real *slope = slopes + k * SIZE;
        const real relative = relative_share[k] * (expected[k] - relative_zero[k]) / sensor_unit[k];
        real error = (measured[k] - expected[k]) / sensor_unit[k];
        error += dot(slope, predicted, N) - dot(slope, filter->mean, SIZE);
        real spread[SIZE];
        for (int i = 0; i < SIZE; i++) spread[i] = dot(filter->covariance[i], slope, SIZE);
        real variance = fmax{{ f }}(noise[k] * noise[k] + relative * relative, least_variance);
        variance += fmax{{ f }}(dot(spread, slope, SIZE), 0);
        for (int i = 0; i < SIZE; i++) {
            filter->mean[i] += spread[i] * error / variance;
            for (int j = 0; j < SIZE; j++) {
                filter->covariance[i][j] -= spread[i] * spread[j] / variance;
            }
        }
    }
}

void {{ m }}_filter_state(const {{ m }}_filter *filter, real *z)
{
    state_of(filter->mean, z);
{% if model.positive %}
    for (int i = 0; i < N; i++) z[i] = fmax{{ f }}(z[i], 0);
{% endif %}
}
