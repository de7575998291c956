<ranges xsl:version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:p="urn:places">
  <range dimension="lat" low="{//p:south}" high="{//p:north}"/>
  <xsl:if test="//p:kind = 'bar'"><late/></xsl:if>
</ranges>
