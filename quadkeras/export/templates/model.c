/* {{ mark }}
 *
 * The header describes these functions. Inside, the states are w = (z - offset) / scale, and the
 * time is divided by time_scale. A point holds w, and then the drives: the inputs and the parameters.
 * Do not compile it with -ffast-math, which removes the checks for overflow.
 */
#include <math.h>

#include "{{ header }}"

typedef {{ m }}_real real;

enum {
    N = {{ m }}_STATES,
    INPUTS = {{ m }}_INPUTS,
    DRIVES = {{ m }}_INPUTS + {{ m }}_PARAMETERS,
    MEASURED = {{ model.observation.measured }},
    TERMS = {{ formulas.terms | length }}
};

static const real offset[N] = {{ model.offset | array }};
static const real scale[N] = {{ model.scale | array }};
static const real time_scale = {{ model.time_scale | number }};

const real {{ m }}_mean_state[N] = {{ model.observation.mean | array }};
{% if model.layout.inputs %}
const real {{ m }}_dead_time[INPUTS] = {{ model.observation.delay | array }};
{% endif %}

static real dot(const real *a, const real *b, int count)
{
    real sum = 0;
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

static void copy(const real *from, real *to, int count)
{
    for (int i = 0; i < count; i++) to[i] = from[i];
}

static int all_finite(const real *values, int count)
{
    for (int i = 0; i < count; i++) {
        if (!isfinite(values[i])) return 0;
    }
    return 1;
}

static void scale_state(const real *z, real *w)
{
    for (int i = 0; i < N; i++) w[i] = (z[i] - offset[i]) / scale[i];
}

static void join_drives(const real *u, const real *p, real *drives)
{
    copy(u, drives, INPUTS);
    copy(p, drives + INPUTS, DRIVES - INPUTS);
}

{% include "rates.c" %}

{% include "step.c" %}

{% include "outputs.c" %}

{% include "filter.c" %}
