<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:p="urn:places" exclude-result-prefixes="p">
  <xsl:template match="/">
    <ranges>
      <range dimension="lat" low="{//p:south}" high="{//p:north}"/>
      <range dimension="lon" low="{//p:west}" high="{number(//p:east)}"/>
    </ranges>
  </xsl:template>
</xsl:stylesheet>
