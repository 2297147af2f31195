{% set proof = code.proof %}
{% set parameters = model.layout.parameters %}
/* ---- The step ---- */

/* The drives at both ends of a step. C has no empty arrays, so each has a spare entry. */
typedef struct {
    real first[DRIVES + 1];
    real last[DRIVES + 1];
} Drives;

static int worse(int status, int other)
{
    return status > other ? status : other;
}

/* Take substep number k, of length h, from w to end. */
static int runge_kutta(const real *w, real h, int k, const Drives *drives, const real *load,
    real *end)
{
    static const real nodes[4] = {{ [0, 0.5, 0.5, 1] | array }};
    static const real weights[4] = {1, 2, 2, 1};
    real point[N + DRIVES];
    real slope[N] = {0};
    real sum[N] = {0};
    int status = {{ m }}_OK;
    for (int stage = 0; stage < 4; stage++) {
        const real share = ((real)k + nodes[stage]) / {{ m }}_SUBSTEPS;
        for (int i = 0; i < N; i++) point[i] = w[i] + nodes[stage] * h * slope[i];
        for (int a = 0; a < DRIVES; a++) {
            point[N + a] = drives->first[a] + share * (drives->last[a] - drives->first[a]);
        }
        status = worse(status, rates_at(point, load, slope));
        for (int i = 0; i < N; i++) sum[i] += weights[stage] * slope[i];
    }
    for (int i = 0; i < N; i++) end[i] = w[i] + h / 6 * sum[i];
    return status;
}
{% if proof %}

/* The true solution obeys the proof, so holding an accurate step to it moves that by no more than
 * its error. A larger move than this share is reported. */
static const real noticeable = {{ 1e-3 | number }};
{% if parameters and not model.guard %}

static int are_parameters_covered(const Drives *drives)
{
    static const real ranges[] = {{ parameters | array }};
    for (int a = 0; a < DRIVES - INPUTS; a++) {
        const real p = drives->first[INPUTS + a];
        if (p < ranges[2 * a] || p > ranges[2 * a + 1]) return 0;
    }
    return 1;
}
{% endif %}
{% if not model.guard %}

/* Return the most that an input is of the proof's bound on it, or 1 if that is more. */
static real input_excess(const Drives *drives)
{
    static const real bounds[] = {{ code.limited_inputs | array }};
    real excess = 1;
    for (int a = 0; a < {{ code.limited_inputs | length }}; a++) {
        const real size = fmax{{ f }}(fabs{{ f }}(drives->first[a]), fabs{{ f }}(drives->last[a]));
        excess = fmax{{ f }}(excess, size / bounds[a]);
    }
    return excess;
}
{% endif %}

/* Hold the end of a substep from w to the proof, if that covers the drives. */
static int hold(const real *w, real h, const Drives *drives, real *end)
{
    int status = {{ m }}_OK;
    (void)h;
    (void)drives;
{% if parameters and not model.guard %}
    if (!are_parameters_covered(drives)) return status;
{% endif %}
{% if proof.kind == "positive" %}
    for (int i = 0; i < N; i++) {
        if (w[i] < 0) return status;
    }
    for (int a = 0; a < INPUTS; a++) {
        if (drives->first[a] < 0 || drives->last[a] < 0) return status;
    }
    const int is_bounded = {{ (proof.level is not none) | int }} && input_excess(drives) <= 1;
    if (!all_finite(end, N)) {
        if (!is_bounded) return {{ m }}_FAILED;
        copy(w, end, N);
        return {{ m }}_HELD;
    }
    for (int i = 0; i < N; i++) {
        if (end[i] < -noticeable) status = {{ m }}_HELD;
        end[i] = fmax{{ f }}(end[i], 0);
    }
{% if proof.level is not none %}
    static const real weights[N] = {{ (proof.weights * model.scale) | array }};
    const real ceiling = fmax{{ f }}(dot(weights, w, N), {{ proof.level | number }});
    const real total = dot(weights, end, N);
    if (is_bounded && total > ceiling) {
        if (total > (1 + noticeable) * ceiling) status = {{ m }}_HELD;
        for (int i = 0; i < N; i++) end[i] *= ceiling / total;
    }
{% endif %}
{% else %}
    real direction[N];
    const real before = polar(w, direction);
{% if model.guard %}
    const real ceiling = fmax{{ f }}(before * exp{{ f }}(-guard_rate * h), sqrt{{ f }}(guard_outer));
{% else %}
    /* Without bilinear terms, inputs of some multiple of the bound keep that multiple of the set. */
    const real excess = input_excess(drives);
{% if model.layout.bilinear %}
    if (excess > 1) return status;
{% endif %}
    const real ceiling = fmax{{ f }}(before, excess * {{ ((proof.level or 0.0) ** 0.5) | number }});
{% endif %}
    real size = polar(end, direction);
    if (!all_finite(end, N) || !isfinite(size)) {
        copy(w, end, N);
        size = before;
        status = {{ m }}_HELD;
    }
    if (size {{ "> 0" if proof.kind == "conserved" else "> ceiling" }}) {
        if (fabs{{ f }}(size - ceiling) > noticeable * ceiling) status = {{ m }}_HELD;
        for (int i = 0; i < N; i++) end[i] = center[i] + ceiling / size * (end[i] - center[i]);
    }
{% endif %}
    return status;
}
{% endif %}

/* Advance the scaled state w by the user's time dt. Only a guard's proof covers a load. */
static int advance(real *w, real dt, const Drives *drives, const real *load)
{
    const real h = dt / time_scale / {{ m }}_SUBSTEPS;
    int status = {{ m }}_OK;
    if (!(isfinite(h) && h >= 0 && all_finite(w, N))) return {{ m }}_FAILED;
    if (!(all_finite(drives->first, DRIVES) && all_finite(drives->last, DRIVES))) {
        return {{ m }}_FAILED;
    }
    for (int k = 0; k < {{ m }}_SUBSTEPS; k++) {
        real end[N];
        status = worse(status, runge_kutta(w, h, k, drives, load, end));
{% if proof %}
        {{ "" if model.guard else "if (!load) " }}status = worse(status, hold(w, h, drives, end));
{% endif %}
        copy(end, w, N);
    }
    return all_finite(w, N) ? status : {{ m }}_FAILED;
}

int {{ m }}_step(real *z, real dt, const real *u, const real *u_end, const real *p)
{
    real w[N];
    Drives drives = { {0}, {0} };
    join_drives(u, p, drives.first);
    join_drives(u_end, p, drives.last);
    scale_state(z, w);
    const int status = advance(w, dt, &drives, 0);
    if (status == {{ m }}_FAILED || dt == 0) return status;
    for (int i = 0; i < N; i++) z[i] = offset[i] + scale[i] * w[i];
    return status;
}
