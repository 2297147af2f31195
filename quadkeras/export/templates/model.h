/* {{ mark }}
 *
 * A learned differential equation, in C99. It needs only math.h, allocates nothing and keeps no
 * state of its own, so any number of threads may use it.
 *
 * z is the model's state, x its outputs, u its inputs and p its parameters, all in your units.
 * Pass NULL for u or p if there are none. Inputs are as they act: after any dead time.
{% if model.layout.timed %}
 * The last input is the time.
{% endif %}
 *
 * {{ code.promise | comment }}
 */
#ifndef QUADKERAS_{{ m }}_H
#define QUADKERAS_{{ m }}_H

#ifdef __cplusplus
extern "C" {
#endif

typedef {{ "float" if f else "double" }} {{ m }}_real;

#define {{ m }}_STATES {{ formulas.n }}
#define {{ m }}_OUTPUTS {{ model.basis.n_states }}
#define {{ m }}_INPUTS {{ model.layout.inputs | length }}
#define {{ m }}_PARAMETERS {{ model.layout.parameters | length }}
#define {{ m }}_FILTER_STATES {{ code.filter.states.size }}

/* A step takes SUBSTEPS classical Runge-Kutta steps, whatever its length. Over the time STEP, from
 * nine in ten typical states, it errs by at most STEP_ERROR of the states' scale. */
#define {{ m }}_SUBSTEPS {{ code.substeps }}
#define {{ m }}_STEP {{ code.step | number }}
#define {{ m }}_STEP_ERROR {{ "%.1e" | format(code.step_error) }}
{% for kind, entries in code.enumerations.items() %}

/* The place of each {{ kind }}. */
enum {
{% for word, name in entries %}
    {{ m }}_{{ kind }}_{{ word }}{{ "," if not loop.last }} /* {{ name | comment }} */
{% endfor %}
};
{% endfor %}

/* What a step returns. */
enum {
    {{ m }}_OK,      /* It followed the fitted equations. */
    {{ m }}_GUARDED, /* The guard acted, so the state is bounded but no forecast. */
    {{ m }}_HELD,    /* It was too long to be accurate, and was held to the proof. */
    {{ m }}_FAILED   /* It overflowed, or an argument is not finite. The state is unchanged. */
};

/* The mean state of the training data. */
extern const {{ m }}_real {{ m }}_mean_state[{{ m }}_STATES];
{% if model.layout.inputs %}

/* Each input acts this long after it is applied. You delay it. */
extern const {{ m }}_real {{ m }}_dead_time[{{ m }}_INPUTS];
{% endif %}

/* Write the time derivative at z to dz. Return GUARDED if a guard acts there, and else OK. */
int {{ m }}_rates(const {{ m }}_real *z, const {{ m }}_real *u, const {{ m }}_real *p,
    {{ m }}_real *dz);

/* Advance z by the time dt, which is at least 0. The inputs go in a straight line from u to u_end.
 * To hold them, pass the same array twice. */
int {{ m }}_step({{ m }}_real *z, {{ m }}_real dt, const {{ m }}_real *u,
    const {{ m }}_real *u_end, const {{ m }}_real *p);

/* Write the outputs at z to x. */
void {{ m }}_decode(const {{ m }}_real *z, const {{ m }}_real *u, {{ m }}_real *x);

/* Write the likeliest state that has the outputs x to z. For hidden states, the filter is better. */
void {{ m }}_encode(const {{ m }}_real *x, const {{ m }}_real *u, {{ m }}_real *z);

/* An extended Kalman filter, with the noise that the fit found. Call filter_start once. For each
 * sample, call filter_predict over the time since the last one, and then filter_correct. */
typedef struct {
    {{ m }}_real mean[{{ m }}_FILTER_STATES];
    {{ m }}_real covariance[{{ m }}_FILTER_STATES][{{ m }}_FILTER_STATES];
} {{ m }}_filter;

void {{ m }}_filter_start({{ m }}_filter *filter);

/* The arguments and the result are those of a step. After FAILED, the filter has started anew. */
int {{ m }}_filter_predict({{ m }}_filter *filter, {{ m }}_real dt, const {{ m }}_real *u,
    const {{ m }}_real *u_end, const {{ m }}_real *p);

/* Take in the measured outputs x. One that is missing is NAN. With a basis, none of that sample is
 * then used. */
void {{ m }}_filter_correct({{ m }}_filter *filter, const {{ m }}_real *x, const {{ m }}_real *u);

/* Write the filter's estimate of the state to z. */
void {{ m }}_filter_state(const {{ m }}_filter *filter, {{ m }}_real *z);

#ifdef __cplusplus
}
#endif

#endif
