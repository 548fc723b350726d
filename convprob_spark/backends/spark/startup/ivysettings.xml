<!-- Maven Central alone. Spark's own settings would also ask a third-party repository for Delta's dependencies. -->
<ivysettings>
  <settings defaultResolver="central"/>
  <resolvers>
    <ibiblio name="central" m2compatible="true"/>
  </resolvers>
</ivysettings>
