<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="{{ m }}" guid="{{ fmu.guid }}"
  description="A learned differential equation. In co-simulation: {{ code.promise }}"
  generationTool="{{ mark }}" variableNamingConvention="flat" numberOfEventIndicators="0">
  <ModelExchange modelIdentifier="{{ m }}">
    <SourceFiles><File name="fmu.c"/></SourceFiles>
  </ModelExchange>
  <CoSimulation modelIdentifier="{{ m }}" canHandleVariableCommunicationStepSize="true"
    canInterpolateInputs="true">
    <SourceFiles><File name="fmu.c"/></SourceFiles>
  </CoSimulation>
  <LogCategories>
    <Category name="logStatusWarning"/>
    <Category name="logStatusError"/>
  </LogCategories>
  <DefaultExperiment startTime="0" stopTime="{{ (1000 * code.step) | number }}" stepSize="{{ code.step | number }}"/>
  <ModelVariables>
{% for variable in fmu.variables %}
    <ScalarVariable name="{{ variable.name }}" valueReference="{{ loop.index0 }}"{{ variable.kind | xmlattr }}>
      <Real{{ variable.real | xmlattr }}/>
    </ScalarVariable>
{% endfor %}
  </ModelVariables>
  <ModelStructure>
    <Outputs>
{% for index in fmu.output_indices %}
      <Unknown index="{{ index }}" dependencies="{{ fmu.output_dependencies | join(" ") }}"/>
{% endfor %}
    </Outputs>
    <Derivatives>
{% for index in fmu.rate_indices %}
      <Unknown index="{{ index }}"/>
{% endfor %}
    </Derivatives>
    <InitialUnknowns>
{% for index in fmu.rate_indices + fmu.output_indices %}
      <Unknown index="{{ index }}"/>
{% endfor %}
    </InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
