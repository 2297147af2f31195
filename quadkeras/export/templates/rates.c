/* ---- The rates ---- */

/* A row for each equation, and a column for each term. */
static const real coefficients[N * TERMS] = {{ formulas.table | array }};

static void terms_at(const real *in, real *out)
{
    {{ statements(formulas.terms, formulas.width) }}
}
{% if code.bound %}

/* The proof's V is the squared length of root (w - center). */
static const real center[N] = {{ code.bound.center | array }};
static const real root[N * N] = {{ code.bound.root | array }};

/* Write root (w - center) over its length to direction, and return that length: the root of V. */
static real polar(const real *w, real *direction)
{
    real y[N];
    real largest = 0;
    /* Dividing by the largest entry keeps the squares from overflowing. */
    for (int i = 0; i < N; i++) largest = fmax{{ f }}(largest, fabs{{ f }}(w[i] - center[i]));
    for (int i = 0; i < N; i++) y[i] = largest > 0 ? (w[i] - center[i]) / largest : 1;
    for (int i = 0; i < N; i++) direction[i] = dot(root + i * N, y, N);
    const real length = sqrt{{ f }}(dot(direction, direction, N));
    for (int i = 0; i < N; i++) direction[i] /= length;
    return largest * length;
}
{% endif %}
{% if model.guard %}
{% set aim = model.guard.aim / model.scale %}

/* From V = inner to V = outer the guard takes over. It turns the state to its aim, and pulls it in. */
static const real guard_inner = {{ model.guard.inner | number }};
static const real guard_outer = {{ model.guard.outer | number }};
static const real guard_rate = {{ (model.guard.rate * model.time_scale) | number }};
static const real aim[N] = {{ aim | array }};
static const real root_of_aim[N] = {{ code.bound.root.dot(aim) | array }};

/* Blend the guard into the rates at w, and return whether it acts there. */
static int apply_guard(const real *w, real *rates)
{
    real direction[N];
    const real size = polar(w, direction);
    if (size * size <= guard_inner) return 0;
    const real position = fmin{{ f }}((size * size - guard_inner) / (guard_outer - guard_inner), 1);
    const real share = position * position * (3 - 2 * position);
    const real along_aim = dot(direction, root_of_aim, N);
    for (int i = 0; i < N; i++) {
        const real pull = guard_rate * (size * aim[i] - (along_aim + 1) * (w[i] - center[i]));
        rates[i] = share < 1 ? (1 - share) * rates[i] + share * pull : pull;
    }
    return 1;
}
{% endif %}

/* Write the scaled rates at a point, with a load unless that is NULL. Return OK or GUARDED. */
static int rates_at(const real *point, const real *load, real *rates)
{
    real terms[TERMS];
    terms_at(point, terms);
    for (int i = 0; i < N; i++) {
        rates[i] = dot(coefficients + i * TERMS, terms, TERMS);
        if (load) rates[i] += load[i];
    }
{% if model.guard %}
    if (apply_guard(point, rates)) return {{ m }}_GUARDED;
{% endif %}
    return {{ m }}_OK;
}

int {{ m }}_rates(const real *z, const real *u, const real *p, real *dz)
{
    real point[N + DRIVES];
    scale_state(z, point);
    join_drives(u, p, point + N);
    const int status = rates_at(point, 0, dz);
    for (int i = 0; i < N; i++) dz[i] *= scale[i] / time_scale;
    return status;
}
