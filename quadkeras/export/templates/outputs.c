{% set basis = model.basis %}
{% set completion, repeats = formulas.completion %}
{% set lifted = basis._features | map("length") | sum %}
/* ---- The outputs ---- */

enum { OUTPUTS = {{ m }}_OUTPUTS, VARIABLES = OUTPUTS + {{ lifted }} };

/* It is NAN at an output that the data never had. */
static const real shift[OUTPUTS] = {{ basis.shift | array }};

/* The measured coordinates, from the scaled state and the inputs. */
static void measure(const real *in, real *out)
{
    {{ statements(formulas.measurements, formulas.width) }}
}

/* A likelier state, from a state, the inputs and the measured coordinates. */
static void complete(const real *in, real *out)
{
    {{ statements(completion, formulas.n + model.layout.inputs | length + model.observation.measured) }}
}

static void coordinates_at(const real *z, const real *u, real *y)
{
    real point[N + DRIVES] = {0};
    scale_state(z, point);
    copy(u, point + N, INPUTS);
    measure(point, y);
}

void {{ m }}_decode(const real *z, const real *u, real *x)
{
{% if basis.reduces %}
    static const real origin[OUTPUTS] = {{ basis._origin | array }};
    static const real modes[OUTPUTS * MEASURED] = {{ basis._decoding.T | array }};
{% endif %}
    real y[MEASURED];
    coordinates_at(z, u, y);
{% if basis.reduces %}
    for (int i = 0; i < OUTPUTS; i++) x[i] = origin[i] + dot(modes + i * MEASURED, y, MEASURED);
{% else %}
    for (int i = 0; i < OUTPUTS; i++) x[i] = shift[i] + y[i];
{% endif %}
{% if basis.correction %}

    /* The quadratic decoder adds further modes, each by a polynomial of the coordinates. */
    enum { FURTHER = {{ basis.correction.table | length }}, MONOMIALS = (MEASURED + 1) * (MEASURED + 2) / 2 };
    static const real middle[MEASURED] = {{ basis.correction.origin | array }};
    static const real polynomials[FURTHER * MONOMIALS] = {{ basis.correction.table | array }};
    static const real further_modes[OUTPUTS * FURTHER] = {{ basis.correction.vectors | array }};
    real factors[1 + MEASURED] = {1};
    real monomials[MONOMIALS];
    real amounts[FURTHER];
    int count = 0;
    for (int j = 0; j < MEASURED; j++) factors[1 + j] = y[j] - middle[j];
    for (int j = 0; j <= MEASURED; j++) {
        for (int k = j; k <= MEASURED; k++) monomials[count++] = factors[j] * factors[k];
    }
    for (int j = 0; j < FURTHER; j++) {
        amounts[j] = dot(polynomials + j * MONOMIALS, monomials, MONOMIALS);
    }
    for (int i = 0; i < OUTPUTS; i++) x[i] += dot(further_modes + i * FURTHER, amounts, FURTHER);
{% endif %}
}

/* Add variable number k, which is a shifted output or a function of some, to the coordinates y. */
static void take_variable(int k, real value, real *y)
{
{% if basis.reduces %}
    static const real mean[VARIABLES] = {{ code.encoder.mean | array }};
    static const real encoder[MEASURED * VARIABLES] = {{ code.encoder.matrix | array }};
    for (int j = 0; j < MEASURED; j++) {
        /* A variable that has no part may be NAN. */
        const real weight = encoder[j * VARIABLES + k];
        if (weight != 0) y[j] += weight * (value - mean[k]);
    }
{% else %}
    y[k] = value;
{% endif %}
}

static void coordinates_of(const real *x, real *y)
{
    int count = 0;
    for (int j = 0; j < MEASURED; j++) y[j] = 0;
    for (int i = 0; i < OUTPUTS; i++) take_variable(count++, x[i] - shift[i], y);
{% for feature in basis._features %}
    for (int k = 0; k < {{ feature | length }}; k++) {
{% for column in feature.columns %}
        static const int factor{{ loop.index }}[] = { {{- column | join(", ") -}} };
{% endfor %}
        real product = 1;
{% for column in feature.columns %}
        product *= x[factor{{ loop.index }}[k]] - shift[factor{{ loop.index }}[k]];
{% endfor %}
{% if feature.function is string %}
        take_variable(count++, {{ feature.factor | number }} * {{ feature.function }}{{ f }}(product), y);
{% else %}
        take_variable(count++, {{ feature.factor | number }} * pow{{ f }}(product, {{ feature.function | number }}), y);
{% endif %}
    }
{% endfor %}
}

void {{ m }}_encode(const real *x, const real *u, real *z)
{
    real known[N + INPUTS + MEASURED];
    copy({{ m }}_mean_state, z, N);
    copy(u, known + N, INPUTS);
    coordinates_of(x, known + N + INPUTS);
    for (int k = 0; k < {{ repeats }}; k++) {
        copy(z, known, N);
        complete(known, z);
    }
}
